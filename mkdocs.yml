site_name: bigemu
site_description: An emulator for simulator data of any size
site_dir: build/site
use_directory_urls: false # so that the site also opens from a disk
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # a font would come from another host
  features: [navigation.sections, toc.integrate, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - A small ensemble: tutorials/ensemble.md
      - A large store: tutorials/cluster.md
      - tutorials/nightly.md
      - Chemistry in a time loop: tutorials/chemistry.md
  - Guides:
      - data.md
      - text-files.md
      - exploring.md
      - Analysis: analysis.md
      - distributions.md
      - stepping.md
      - Export: export.md
      - Clusters: clusters.md
      - deployment.md
      - updates.md
      - versions.md
      - Notebooks: notebooks.md
      - troubleshooting.md
  - Reference:
      - command-line.md
      - python.md
      - Every name: reference.md
      - method.md
      - likelihood.md
      - benchmarks.md
  - Contributing:
      - contributing.md
      - model-format.md
      - export-format.md
