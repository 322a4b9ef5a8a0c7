"""`help()` is enough: every public callable explains itself, and its examples run."""

import doctest
import inspect
import re

import pytest

import bigemu
from bigemu.analysis.matching import HistoryMatch
from bigemu.analysis.posterior import Posterior
from bigemu.analysis.sensitivity import SobolIndices
from bigemu.analysis.validation import Validation
from bigemu.parameters import DEFAULTS


def _methods(cls):
    return {
        f"{cls.__name__}.{name}": getattr(cls, name)
        for name, member in vars(cls).items()
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, classmethod))
    }


def _section(thing, title):
    """The text under a NumPy-style heading, or "" if there is none."""
    pieces = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True)).get(title, "")


PUBLIC = {name: getattr(bigemu, name) for name in bigemu.__all__}
TOP_LEVEL = {
    name: thing
    for name, thing in PUBLIC.items()
    if not (inspect.isclass(thing) and issubclass(thing, Exception))
}
CALLABLES = dict(TOP_LEVEL)
for owner in (bigemu.Emulator, HistoryMatch, Posterior, SobolIndices, Validation):
    CALLABLES |= _methods(owner)


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_and_result_is_documented(name):
    thing = CALLABLES[name]
    signature = inspect.signature(thing)
    entries = re.findall(r"^\S[^:\n]*", _section(thing, "Parameters"), flags=re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(entries))) == set(signature.parameters) - {"self"}
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert _section(thing, "Returns")


def test_the_emulator_states_its_defaults():
    section = _section(bigemu.Emulator, "Parameters").replace('"', "'")
    stated = dict(re.findall(r"^(\w+) : .*, default (.*)$", section, flags=re.MULTILINE))
    assert stated == {name: repr(value) for name, value in DEFAULTS.items()}


@pytest.mark.parametrize("name", TOP_LEVEL)
def test_the_examples_run(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if name.startswith("plot_"):
        pytest.importorskip("matplotlib").use("agg")
        pyplot = pytest.importorskip("matplotlib.pyplot")
        request.addfinalizer(lambda: pyplot.close("all"))
    text = _section(TOP_LEVEL[name], "Examples")
    example = doctest.DocTestParser().get_doctest(text, {name: TOP_LEVEL[name]}, name, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted
    assert not result.failed
