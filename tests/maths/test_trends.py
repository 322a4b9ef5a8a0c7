"""A trend that carries fitted parameters."""

import pickle
from dataclasses import dataclass, replace

import numpy as np

import bigemu
from bigemu.maths import trends
from bigemu.maths.tuning import selection
from bigemu.store import codec
from bigemu.training import stages


@dataclass(frozen=True)
class Waves(trends.FittedFunctions):
    kind = "waves"
    frequencies: np.ndarray

    def __call__(self, X):
        return np.sin(X @ self.frequencies)

    def parameters(self):
        return {"omega": self.frequencies}

    @classmethod
    def from_parameters(cls, parameters):
        return cls(parameters["omega"])


def test_it_is_stored_with_the_model(monkeypatch, tmp_path):
    waves = Waves(np.array([[30.0], [17.0]]))
    monkeypatch.setitem(codec.FITTED_KINDS, "waves", Waves)
    monkeypatch.setattr(
        stages, "make_trend", lambda *given: replace(selection.make_trend(*given), functions=waves)
    )
    X, fresh = np.random.default_rng(0).random((2, 300, 2))
    emu = bigemu.Emulator(8, kernel="gaussian", refine=False).fit(X, 1 + 2 * waves(X)[:, 0])
    emu.save(tmp_path / "m")
    slopes = 2 * np.cos(fresh @ waves.frequencies) * waves.frequencies.T
    for other in (bigemu.load(tmp_path / "m"), pickle.loads(pickle.dumps(emu))):
        np.testing.assert_allclose(other.predict(fresh), 1 + 2 * waves(fresh)[:, 0], atol=1e-6)
        np.testing.assert_allclose(other.gradient(fresh), slopes, atol=1e-4)
