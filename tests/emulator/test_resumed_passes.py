"""A resumed fit does not repeat the passes that list labels and find the outputs' gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bigemu import BigemuWarning, Emulator, open_data
from bigemu.runtime import labels
from bigemu.training import masks, stages

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")

GIVEN = {"kernel": "gaussian", "categorical": ["soil", "grade"], "on_missing": "mask"}


def runs(soils=("clay", "sand")):
    a = np.linspace(0, 1, 36)
    table = pd.DataFrame(
        {"a": a, "soil": np.resize(soils, 36), "grade": np.resize([1, 2.5, 4], 36)}
    )
    u = np.sin(3 * a) + (table.soil == "clay")
    return table.assign(u=u, v=np.where(np.arange(36) % 5, a * table.grade, np.nan))


def opened(source):
    return open_data(source, ["a", "soil", "grade"], ["u", "v"])


def fail(*_):
    raise ZeroDivisionError


def fit_until_the_survey(data, checkpoint):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(stages, "fit", fail)
        Emulator(**GIVEN).fit(data, checkpoint=checkpoint)


@pytest.mark.parametrize("stored", [False, True])
def test_labels_and_gaps_come_from_the_checkpoint(tmp_path, monkeypatch, stored):
    runs().to_csv(tmp_path / "runs.csv", index=False)
    source = tmp_path / "runs.csv" if stored else runs()
    fit_until_the_survey(opened(source), tmp_path / "checkpoint")
    monkeypatch.setattr(labels, "_list", fail)
    monkeypatch.setattr(masks, "_marks", fail)
    emu = Emulator(**GIVEN).fit(opened(source), checkpoint=tmp_path / "checkpoint")
    assert emu._fit.schema.labels == ((1, ("clay", "sand")), (2, (1, 2.5, 4)))
    assert len(emu._members) == 2
    complete = runs().dropna()
    assert_allclose(emu.predict(complete[["a", "soil", "grade"]]), complete[["u", "v"]], atol=0.01)
    assert not (tmp_path / "checkpoint").exists()


def test_rows_in_memory_that_differ_only_in_their_text_are_other_data(tmp_path):
    fit_until_the_survey(opened(runs()), tmp_path)
    with pytest.warns(BigemuWarning, match="other data"):
        fit_until_the_survey(opened(runs(("clay", "silt"))), tmp_path)
