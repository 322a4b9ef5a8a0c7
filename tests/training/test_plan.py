"""The dry run's sizes are the fit's."""

import numpy as np
import pytest

import bigemu
from bigemu.data.arguments import as_dataset
from bigemu.training import refinement
from bigemu.training.sizing.timing import estimate


@pytest.mark.parametrize("budget", ["1MB", "3MB"])
def test_the_fit_asks_for_the_patches_that_the_dry_run_announced(monkeypatch, budget):
    asked, X = [], np.random.default_rng(0).random((6000, 2))
    monkeypatch.setattr(refinement, "plan_patches", lambda *_, size, **__: asked.append(size))
    emu = bigemu.Emulator(kernel="matern32", length_scale=0.3, max_model_size=budget)
    data = as_dataset(X, np.sin(9 * X.sum(axis=1)))
    plan = estimate(data, emu._settings_for(data)).plan
    assert len(emu.fit(data).centers_) == plan.centers
    assert asked == [plan.patches]
