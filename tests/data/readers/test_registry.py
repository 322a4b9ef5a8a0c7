import numpy as np

import bigemu
from bigemu.data.readers import registry
from bigemu.data.readers.objects import open_object
from tests.data.reading import read


def test_one_row_makes_a_kind_of_file_open_alone_and_in_a_folder(tmp_path, monkeypatch):
    def open_pairs(location):
        values = np.frombuffer(location.fs.cat_file(location.path), offset=16).reshape(-1, 2)
        return open_object({"a": values[:, 0], "b": values[:, 1]})

    kind = registry.FileKind(open_pairs, (".pairs",), (b"PAIRS OF NUMBERS",))
    monkeypatch.setattr(registry, "BINARY", [*registry.BINARY, kind])
    (tmp_path / "runs.pairs").write_bytes(b"PAIRS OF NUMBERS" + np.arange(6.0).tobytes())
    for source in (tmp_path, tmp_path / "runs.pairs"):
        assert read(bigemu.open_data(source, "a", "b")).Y.ravel().tolist() == [1, 3, 5]
