from dataclasses import replace

import numpy as np
import pytest

from bigemu.errors import InputError
from bigemu.store import migrations, records
from bigemu.store.records import FORMAT_VERSION, Record
from bigemu.store.versions import ModelStore


def test_each_version_of_a_model_is_migrated_from_its_own_format(tmp_path, monkeypatch):
    def step(record):
        return replace(record, attrs={"steps": [*record.attrs["steps"], record.format_version]})

    store, now = ModelStore(tmp_path / "m"), FORMAT_VERSION
    for written_in in (now, now + 1, now + 2):
        store.publish(Record({"steps": []}, {"a": np.ones(1)}, written_in))
    with pytest.raises(InputError, match="Upgrade bigemu"):
        store.load(lambda _, record: record)
    monkeypatch.setattr(records, "FORMAT_VERSION", now + 2)
    monkeypatch.setattr(migrations, "STEPS", {now: step, now + 1: step})
    steps = [store.load(lambda _, record: record.attrs["steps"], number) for number in (1, 2, 3)]
    assert steps == [[now, now + 1], [now + 1], []]
