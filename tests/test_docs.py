"""The code in the README, the docs and the examples runs, and their commands and links are real."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import bigemu
from bigemu.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@each([page for page in PAGES if blocks(page, "python") and page.parent.name != "tutorials"])
def test_code_runs(page, tmp_path, monkeypatch, caplog):
    """A page's blocks run in order. Those fenced as `py` need a cluster, and are left out."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level("NOTSET", "bigemu")  # so that it is put back afterwards
    names = {"__name__": "page"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)


@each(PAGES)
def test_commands_parse_and_links_lead_somewhere(page):
    console = "".join(blocks(page, "console")).replace("\\\n", " ")
    for line in re.findall(r"^\$ (?:\w+=\S+ )*bigemu (.*)", console, re.M):
        build_parser().parse_args(shlex.split(line, comments=True))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "python.md").read_text("utf-8")
    members = [name for name in vars(bigemu.Emulator) if name[0] != "_" and "set_" not in name]
    for name in [*bigemu.__all__, *bigemu.Emulator().get_params(), *members]:
        assert f"`{name}" in text or f".{name}" in text, name
    generated = re.findall(r"^::: bigemu\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(generated) == sorted(bigemu.__all__)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("paraboloid", r"within [01]\.\d+ of the function"),
        ("terrain", r"within \de-(0[6-9]|1\d) m"),
        ("update_cycle", r"(?s)to version 2.*Turned down.*to version 3.*now at version 2"),
    ],
)
@pytest.mark.long
def test_example(name, printed, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert re.search(printed, capfd.readouterr().out)
