"""Each tutorial runs from top to bottom, commands too, and draws the pictures that it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGES = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.md"))
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.M | re.S)


def run_commands(console):
    for line in console.replace("\\\n", " ").splitlines():
        print(line, flush=True)
        status = re.search(r"# exit status (\d+)", line)
        finished = subprocess.run(line.removeprefix("$ "), shell=True)
        assert finished.returncode == (int(status[1]) if status else 0), line


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bigemu.BigemuWarning")
@pytest.mark.parametrize("page", PAGES, ids=[page.stem for page in PAGES])
def test_tutorial(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    text, names = page.read_text("utf-8"), {"__name__": "page"}
    for language, file_name, code in BLOCK.findall(text):
        if file_name:
            Path(file_name).write_text(code)
        elif language == "console":
            run_commands(code)
        else:
            exec(compile(code, page.name, "exec"), names)
    assert {path.name for path in tmp_path.glob("*.png")} == set(
        re.findall(r"\((\w+\.png)\)", text)
    )
