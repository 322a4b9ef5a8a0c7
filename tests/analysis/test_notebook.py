import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples" / "borehole.ipynb"
SMALL = "N_RUNS, N_CHECKS, N_CANDIDATES = 250, 1000, 20_000"
# Run just before the cluster is shut down.
LOOK = """
from urllib.request import ProxyHandler, build_opener

assert client.dashboard_link.startswith("http://127.0.0.1:")
assert b"bokeh" in build_opener(ProxyHandler({})).open(client.dashboard_link).read().lower()
print(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes)))
"""


def test_it_is_stored_without_outputs():
    assert not any(cell.get("outputs") for cell in nbformat.read(NOTEBOOK, 4).cells)


@pytest.mark.parametrize(
    "sizes", [pytest.param(SMALL, id="small"), pytest.param("", id="full", marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_it_runs_to_its_conclusions(sizes, tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", ()))
    parameters.source += f"\n{sizes}"
    notebook.cells.insert(-1, nbformat.v4.new_code_cell(LOOK))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert (kinds.count("text/html"), kinds.count("image/png")) == (6, 2)
    assert int(re.search(r"well_radius alone explains (\d+)%", printed)[1]) in range(81, 86)
    assert int(re.search(r"rules out (\d+)%", printed)[1]) > 80
    assert {"survey", "sobol", "match"} <= set(re.findall(r"'([\w-]+)'", printed))
    assert not list(tmp_path.iterdir())
