import pickle

import fsspec
import numpy as np
import pytest
import zarr

from bigemu.data.locations import Location, redact
from bigemu.errors import InputError, MissingExtraError


def test_a_relative_path_stays_put_when_the_directory_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    location = Location.parse("runs.zarr/")
    monkeypatch.chdir("/")
    assert location.is_local
    assert location.child("X").path == str(tmp_path / "runs.zarr" / "X")
    assert Location.parse(f"file://{tmp_path}/runs.zarr") == location


def test_credentials_are_never_shown():
    url = "https://reader:p@ssw0rd@example.invalid/runs.zarr?X-Amz-Signature=abc123&v=1"
    location = Location.parse(url, {"client_kwargs": {"aws_secret_access_key": "very-secret"}})
    assert location.display == "https://example.invalid/runs.zarr"
    assert repr(location.child("X")) == "Location('https://example.invalid/runs.zarr/X')"
    assert location.child("X").url.endswith("/runs.zarr/X?X-Amz-Signature=abc123&v=1")
    assert (
        redact(f"403 for '{url}' with very-secret and p@ssw0rd")
        == "403 for 'https://example.invalid/runs.zarr' with *** and ***"
    )


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://KEY:ab/cd+ef@bucket/x", "s3://bucket/x"),
        ("http://localhost:9000/runs@2.zarr", None),
        ("abfs://container@account.example.invalid/x", None),
        ("zip://a.csv::s3://bucket/runs@2.zip", None),
    ],
)
def test_only_credentials_are_taken_out_of_a_url(url, shown):
    assert Location.parse(url).display == (shown or url)


def test_a_glob_is_not_taken_for_a_query():
    assert Location.parse("s3://bucket/run-?.zarr").display == "s3://bucket/run-?.zarr"


def test_zarr_round_trip_on_s3_sees_later_writes(s3):
    bucket, options = s3
    location = pickle.loads(pickle.dumps(Location.parse(f"{bucket}/a.zarr", options)))
    group = zarr.create_group(location.zarr_store(read_only=False))
    assert len(location.fs.ls(location.path)) == 1
    group.create_array("x", data=np.arange(3))
    assert len(location.fs.ls(location.path)) == 2
    again = zarr.open_group(location.zarr_store(read_only=True), mode="r")
    assert again["x"][:].tolist() == [0, 1, 2]


def test_missing_s3fs_names_the_extra(monkeypatch):
    def absent(*args, **kwargs):
        raise ImportError("Install s3fs to access S3")

    monkeypatch.setattr(fsspec, "url_to_fs", absent)
    with pytest.raises(MissingExtraError, match=r"`s3` extra"):
        _ = Location.parse("s3://bucket/a").fs


@pytest.mark.parametrize("path", ["", 3, "nonsense://a/b"])
def test_bad_paths_are_refused(path):
    with pytest.raises(InputError):
        _ = Location.parse(path).fs
