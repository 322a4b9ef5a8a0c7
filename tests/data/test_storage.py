"""No path is read as a pattern, and no error as an absence."""

import asyncio
import os
import threading
import uuid

import fsspec
import numpy as np
import pytest
import zarr

import bigemu
from bigemu.cli import main
from bigemu.data import retries, storage
from bigemu.data.locations import Location
from bigemu.errors import InputError, NotFoundError, RunError
from bigemu.store.records import Record
from bigemu.store.versions import ModelStore
from tests.data.servers import files_in, serving

X = np.random.default_rng(0).random((60, 2))
X[0] = 0  # a value like the fill has the store asked whether it is still there
Y = X.sum(axis=1) + 1


def small():
    return bigemu.Emulator(n_centers=8, refine=False, length_scale=0.5, kernel="gaussian")


def write_store(path, zarr_format=3):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    group["X"], group["y"] = X, Y
    with pytest.warns(match="Consolidated") if zarr_format == 3 else open(os.devnull):
        zarr.consolidate_metadata(path)


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "RETRY_PAUSES", (0, 0, 0, 0))


@pytest.fixture(params=["disk", "memory", "s3"])
def root(request, tmp_path, monkeypatch):
    if request.param == "s3":
        bucket, options = request.getfixturevalue("s3")
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        return bucket
    return str(tmp_path / "root") if request.param == "disk" else f"memory://{uuid.uuid4().hex}"


def put(path, content=b"theirs"):
    place = Location.parse(path)
    if place.is_local:
        os.makedirs(os.path.dirname(place.path), exist_ok=True)
    place.fs.pipe_file(place.path, content)


@pytest.mark.parametrize("folder", ["run[1]", "run*", "run?"])
def test_writing_beside_what_a_path_would_match_leaves_that_alone(root, folder, tmp_path):
    theirs = ["out.zarr/zarr.json", "out.zarr/mean/c/0", "out.csv", "m.zarr/zarr.json"]
    for name in theirs:
        put(f"{root}/run1/{name}")
    np.savez(data := tmp_path / "d.npz", X=X, y=Y)
    (emulator := small().fit(X, Y)).save(model := str(tmp_path / "m.zarr"))
    for _ in range(2):  # the second replaces the first
        ModelStore(f"{root}/{folder}/m.zarr").publish(Record({}, {"a": X}), keep=1)
        for output in ("out.zarr", "out.csv"):
            assert main(["predict", model, str(data), "-o", f"{root}/{folder}/{output}"]) == 0
    assert sorted(storage.files_under(Location.parse(f"{root}/run1"))) == sorted(theirs)
    assert storage.names_in(Location.parse(root)) == sorted(["run1", folder])
    ours = Location.parse(f"{root}/{folder}")
    assert storage.names_in(ours) == ["m.zarr", "out.csv", "out.zarr"]
    assert len(storage.names_in(ours.child("m.zarr/versions"))) == 2  # one, and its group
    written = zarr.open_group(ours.child("out.zarr").zarr_store(True), mode="r")
    assert any(np.allclose(a[:], emulator.predict(X)) for _, a in written.arrays() if a.ndim == 1)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("job*/out.csv", ["job2/out.csv", "job10/out.csv", "job[2]/out.csv"]),
        ("job[12]/*.csv", ["job2/out.csv"]),
        ("job[2]/*.csv", ["job[2]/out.csv"]),
        ("**/deep.csv", ["job10/a/b/c/d/e/deep.csv"]),
        ("job10/**", ["job10/a/b/c/d/e/deep.csv", "job10/out.csv"]),
        ("job2/.*.csv", ["job2/.hidden.csv"]),
    ],
)
def test_globs(root, pattern, expected):
    names = "job2/out job10/out job[2]/out job10/a/b/c/d/e/deep job2/.hidden .job3/out"
    for name in names.split():
        put(f"{root}/{name}.csv", b"a,y\n1,2\n3,4\n")
    parts = bigemu.open_data(f"{root}/{pattern}", "a", "y").parts
    assert [part.location for part in parts] == [f"{root}/{name}" for name in expected]


def test_a_glob_finds_a_group_inside_a_store(tmp_path):
    zarr.open_group(tmp_path / "job.zarr", mode="w")
    write_store(tmp_path / "job.zarr/results")
    assert bigemu.open_data(f"{tmp_path}/**/results").n_rows == 60


def test_a_folder_that_may_not_be_listed_is_not_skipped(tmp_path, monkeypatch):
    for job in "123":
        put(f"{tmp_path}/job{job}/out.csv", b"a,y\n1,2\n3,4\n")

    def scandir(path, real=os.scandir):
        if str(path).endswith("job2"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    for source in (tmp_path, f"{tmp_path}/job*/*.csv"):
        with pytest.raises(InputError, match=r"may not be read.*job2"):
            bigemu.open_data(source, "a", "y")


@pytest.fixture
def bucket(s3, tmp_path):
    """Three stores behind a server that can be spoiled. It shares its objects with `s3`."""
    from moto.server import DomainDispatcherApplication, create_backend_app

    for job, zarr_format in ((1, 3), (2, 3), (3, 2)):
        write_store(tmp_path / f"runs/job_{job}.zarr", zarr_format)
    fsspec.filesystem("s3", **s3[1]).put(str(tmp_path / "runs"), f"{s3[0]}/runs", recursive=True)
    with serving(DomainDispatcherApplication(create_backend_app)) as server:
        yield server, f"{s3[0]}/runs", s3[1] | {"endpoint_url": server.url}


@pytest.mark.parametrize("ending", ["", "/*.zarr", "/job_2.zarr"])
def test_a_refused_store_is_named(bucket, ending):
    server, runs, options = bucket
    server.fault = lambda request: "/job_2.zarr/" in request.path and 403
    with pytest.raises(InputError, match=r"job_2\.zarr may not be read"):
        bigemu.open_data(runs + ending, storage_options=options)


@pytest.mark.parametrize("job", [1, 3])
def test_a_consolidated_store_opens_in_a_bucket_that_may_not_be_listed(bucket, tmp_path, job):
    server, runs, options = bucket
    server.fault = lambda r: not (tmp_path / r.path.split("/", 2)[-1]).is_file() and 403
    data = bigemu.open_data(f"{runs}/job_{job}.zarr", storage_options=options)
    np.testing.assert_array_equal(data.parts[0].read(0, 60).X, X)


@pytest.fixture
def web(tmp_path):
    write_store(tmp_path / "v3.zarr")
    write_store(tmp_path / "v2.zarr", 2)
    np.savetxt(tmp_path / "d.csv", np.c_[X, Y], delimiter=",", header="a,b,y", comments="")
    with serving(files_in(tmp_path)) as server:
        yield server


@pytest.mark.parametrize("name", ["v3.zarr", "v2.zarr"])
def test_a_consolidated_store_opens_behind_a_refused_listing(web, name):
    web.fault = lambda request: request.path.rstrip("/").endswith(".zarr") and 403
    assert bigemu.open_data(f"{web.url}/{name}").n_rows == 60


@pytest.mark.parametrize("key", ["v3.zarr/zarr.json", "X/zarr.json", "y/c/0", "d.csv"])
@pytest.mark.parametrize("before_opening", [True, False])
def test_a_passing_fault_is_outwaited(web, key, before_opening):
    source = (f"{web.url}/d.csv", ["a", "b"], "y") if key == "d.csv" else (f"{web.url}/v3.zarr",)
    web.fail(503, key, 3 * before_opening)
    data = bigemu.open_data(*source)
    web.fail(503, key, 3)
    np.testing.assert_allclose(small().fit(data).predict(X), small().fit(X, Y).predict(X), 1e-6)


@pytest.mark.parametrize(
    ("status", "kind", "words"),
    [(503, RunError, "503"), (403, InputError, "may not be read"), (404, NotFoundError, "exist")],
)
@pytest.mark.parametrize("name", ["v3.zarr", "d.csv"])
def test_a_lasting_fault_is_called_what_it_is(web, name, status, kind, words):
    web.fault = lambda request: status
    with pytest.raises(kind, match=words):
        bigemu.open_data(f"{web.url}/{name}")


def test_a_file_opens_where_unknown_paths_are_bad_requests(web):
    web.fault = lambda request: request.path != "/d.csv" and 400
    assert bigemu.open_data(f"{web.url}/d.csv", "a", "y").n_rows == 60


def test_a_model_loads_through_a_passing_fault(web, tmp_path):
    (emulator := small().fit(X, Y)).save(tmp_path / "m.zarr")
    for key in ("m.zarr/zarr.json", "weights/data/c/0"):
        left = web.fail(503, key, 2)
        np.testing.assert_array_equal(
            bigemu.load(f"{web.url}/m.zarr").predict(X), emulator.predict(X)
        )
        assert not left


def test_sftp(tmp_path):
    asyncssh = pytest.importorskip("asyncssh")

    class Server(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return password == "dummy-password"

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            server_factory=Server,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(tmp_path)),
        )

    write_store(tmp_path / "runs/d.zarr")
    (tmp_path / "d.csv").write_text("a,y\n1,2\n2,3\n3,5\n")
    threading.Thread(target=(loop := asyncio.new_event_loop()).run_forever, daemon=True).start()
    server = asyncio.run_coroutine_threadsafe(listen(), loop).result()
    url = f"sftp://127.0.0.1:{server.get_port()}"
    options = {"username": "u", "password": "dummy-password"}
    options |= {"look_for_keys": False, "allow_agent": False}
    try:
        table = bigemu.open_data(f"{url}/d.csv", "a", "y", storage_options=options)
        assert table.parts[0].read(0, 3).Y.ravel().tolist() == [2, 3, 5]
        stores = bigemu.open_data(f"{url}/runs", storage_options=options)
        np.testing.assert_array_equal(stores.parts[0].read(0, 60).X, X)
    finally:
        loop.call_soon_threadsafe(server.close)
