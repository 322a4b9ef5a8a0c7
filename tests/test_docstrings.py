"""`help()` is enough: every public callable explains itself, and its examples run."""

import doctest
import inspect
import re

import pytest

import bigemu
from bigemu.analysis.inverse.matching import HistoryMatch
from bigemu.analysis.inverse.posterior import Posterior
from bigemu.analysis.sensitivity import SobolIndices
from bigemu.analysis.validation.validate import Validation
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
MAKERS = {  # a method's example goes on from that of what makes its object
    bigemu.Emulator: bigemu.Emulator,
    bigemu.Kernel: bigemu.Kernel,
    HistoryMatch: bigemu.history_match,
    Posterior: bigemu.calibrate,
    SobolIndices: bigemu.sobol,
    Validation: bigemu.validate,
}
CALLABLES, SETUPS = dict(TOP_LEVEL), {}
for owner, maker in MAKERS.items():
    CALLABLES |= _methods(owner)
    SETUPS |= dict.fromkeys(_methods(owner), _section(maker, "Examples") + "\n")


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


@pytest.mark.parametrize("name", CALLABLES)
def test_the_examples_run_as_pasted(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "plot" in name or "arviz" in name:
        pytest.importorskip("matplotlib").use("agg")
        pyplot = pytest.importorskip("matplotlib.pyplot")
        request.addfinalizer(lambda: pyplot.close("all"))
    text = _section(CALLABLES[name], "Examples")
    assert ">>>" in text
    example = doctest.DocTestParser().get_doctest(SETUPS.get(name, "") + text, {}, name, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
