"""Rules of the code map that ruff, mypy and the import contracts do not check."""

import ast
import re
from collections import Counter
from pathlib import Path

import bigemu

PACKAGE = Path(bigemu.__file__).parent
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def test_a_class_name_has_one_meaning():
    names = Counter()
    for node in (node for tree in TREES.values() for node in tree.body):
        if isinstance(node, ast.ClassDef):
            names[node.name.lstrip("_")] += 1
        elif isinstance(node, ast.Assign):  # an alias of a type
            names.update(re.findall(r"^_?([A-Z][a-z]\w*)$", ast.unparse(node.targets[0])))
    assert [name for name, count in names.items() if count > 1] == []


def test_long_calls_take_keywords():
    calls = ((path, node) for path, tree in TREES.items() for node in ast.walk(tree))
    long = [f"{p.name}:{n.lineno}" for p, n in calls if isinstance(n, ast.Call) and len(n.args) > 5]
    assert long == []


def test_no_path_reaches_a_call_that_globs_or_takes_an_error_for_absence():
    globbing = "rm|delete|copy|cp|mv|move|rename|get|put|cat|pipe|glob|expand_path"
    risky = re.compile(rf"\bfs\.({globbing}|exists|isfile|isdir)\(|mode=\"w\"\W*zarr|overwrite=")
    found = [
        f"{path.name}:{node.lineno}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and risky.search(ast.unparse(node).replace("'", '"'))
    ]
    assert found == []


def test_type_checkers_are_shown_the_public_names():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text()).body
    imports = (node for node in stub if isinstance(node, ast.ImportFrom))
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert homes == {name: getattr(bigemu, name).__module__ for name in bigemu.__all__}
    assert sorted(ast.literal_eval(stub[-1].value)) == bigemu.__all__
