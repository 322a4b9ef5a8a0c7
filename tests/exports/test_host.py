"""The exported code as a host meets it: files that are damaged, threads, names and Fortran."""

import runpy
import struct
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu.exports.binary import VERSION
from bigemu.exports.exporting import source_of
from tests.exports import host
from tests.exports.models import KINDS, assert_agrees, fitted
from tests.released import make_exports

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
ROOT = Path(__file__).parents[2]
FORTRAN = """
program check
  use bigemu
  use, intrinsic :: iso_c_binding, only: c_double
  implicit none
  type(bigemu_model) :: model
  real(c_double) :: x(4, 200), mean(3, 200), std(3, 200), gradient(4, 3, 200)
  logical :: outside(200)
  integer :: status
  read (*, *) x
  call bigemu_load(model, "absent.bin", status)
  if (status /= BIGEMU_NOT_LOADED) error stop 2
  call bigemu_load(model, "model.bin  ")
  call bigemu_predict(model, x, mean, std)
  call bigemu_predict(model, x(:, 1), mean(:, 1))
  call bigemu_gradient(model, x, gradient)
  call bigemu_gradient(model, x(:, 1), gradient(:, :, 1))
  call bigemu_is_outside(model, x, outside)
  call bigemu_is_outside(model, x(:, 1), outside(1))
  print *, mean, std, gradient, merge(1, 0, outside)
  call bigemu_is_outside(model, x, outside(:3), status)
  if (status /= BIGEMU_WRONG_SHAPE) error stop 6
  call bigemu_predict(model, x(:3, :), mean, status=status)
  if (status /= BIGEMU_WRONG_SHAPE) error stop 3
  if (bigemu_input_name(model, 2) // bigemu_output_name(model, 3) /= "soily[2]") error stop 4
  if (bigemu_label(model, 2, "sand") /= 1 .or. bigemu_input_name(model, 9) /= "") error stop 5
  call bigemu_free(model)
end program
"""
ANY_MODEL = """
program check
  use bigemu
  implicit none
  type(bigemu_model) :: model
  double precision, allocatable :: x(:, :), mean(:, :), std(:, :), gradient(:, :, :)
  integer :: p, k
  call bigemu_load(model, "model.bin")
  p = bigemu_n_inputs(model)
  k = bigemu_n_outputs(model)
  allocate (x(p, 200), mean(k, 200), std(k, 200), gradient(p, k, 200))
  read (*, *) x
  call bigemu_predict(model, x, mean, std)
  call bigemu_gradient(model, x, gradient)
  print *, mean, std, gradient
end program
"""
FORWARDING = """
program check
  use bigemu
  implicit none
  type(bigemu_model) :: model
  double precision :: x(2, 4) = 1.5d0, mean(3, 4), std(3, 4), wide(6, 4) = -1
  double precision, allocatable :: unallocated(:, :)
  double precision, pointer :: nowhere(:) => null()
  call bigemu_load(model, "model.bin")
  call many(mean, std)
  call many(wide(1::2, :), wide(2::2, :))
  if (any(wide(1::2, :) /= mean) .or. any(wide(2::2, :) /= std)) error stop 2
  wide = -1
  call many(wide(1::2, :))
  if (any(wide(1::2, :) /= mean) .or. any(wide(2::2, :) /= -1)) error stop 3
  call one(wide(1, :3), wide(2, :3))
  call one(wide(3, :3))
  call bigemu_predict(model, x, mean, unallocated)
  call bigemu_predict(model, x(:, 1), mean(:, 1), nowhere)
  print *, mean(:, 1), std(:, 1), wide(1, :3), wide(2, :3), wide(3, :3)
contains
  subroutine many(mean, std, status)
    double precision, intent(out) :: mean(:, :)
    double precision, intent(out), optional :: std(:, :)
    integer, intent(out), optional :: status
    call bigemu_predict(model, x, mean, std, status)
  end subroutine
  subroutine one(mean, std, status)
    double precision, intent(out) :: mean(:)
    double precision, intent(out), optional :: std(:)
    integer, intent(out), optional :: status
    call bigemu_predict(model, x(:, 1), mean, std, status)
  end subroutine
end program
"""


def exported(kind, folder):
    bigemu.export(fitted(kind)[0], folder / kind)
    return folder / kind / "model.bin"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:-8], "cut short"),
        (lambda raw: raw[:20], "not a model"),
        (lambda raw: raw + b"\n", "added to"),
        (lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "checksum"),
        (lambda raw: raw[:8] + struct.pack("<Q", VERSION + 1) + raw[16:], "newer"),
    ],
)
def test_a_damaged_file_is_refused_with_a_message(library, tmp_path, damage, message):
    path = exported("cubic", tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(OSError, match=f"cannot load .*model.bin: .*{message}"):
        host.Loaded(library, path)


@pytest.mark.parametrize(
    ("kinds", "rounds", "seconds"),
    [
        pytest.param(
            ["labelled", "quadratic", "swept", "skewed", "column", "stepped", "dearest"],
            2000,
            60,
            marks=pytest.mark.long,
        ),
        pytest.param(list(KINDS), 10**9, 600, marks=pytest.mark.slow),
    ],
)
def test_no_damage_makes_a_crash_or_a_leak(tmp_path, kinds, rounds, seconds):
    flags = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    source, program = Path(__file__).with_name("fuzz.c"), tmp_path / "fuzz"
    host.build("gcc", *flags, "-I", host.HOST, source, "-lm", "-o", program)
    words = [program, tmp_path / "copy", rounds, seconds, *(exported(k, tmp_path) for k in kinds)]
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    tried, loaded = map(int, done.stdout.split())
    print(f"{tried:,} damaged files, of which {loaded:,} loaded")
    assert 0.02 * tried < loaded < 0.9 * tried


def test_threads_share_a_model_and_no_call_allocates(library, tmp_path):
    model, points = host.Loaded(library, exported("masked", tmp_path)), fitted("masked")[2]
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(model.predict, [points] * 32):
            assert_array_equal(found, model.predict(points))
    after_loading = source_of("bigemu.c").decode().partition("---- Soft powers")[2]
    assert after_loading and "alloc" not in after_loading


def test_names_and_labels(library, tmp_path):
    model, points = host.Loaded(library, exported("labelled", tmp_path)), fitted("labelled")[2]
    assert [model.call("input_name", i) for i in (1, 3, 4)] == [b"soil", b"grade", None]
    assert [model.call("label", 1, b"sand"), model.call("label", 3, b"0.1")] == [1, 0.1]
    assert np.isnan(model.call("label", 1, b"peat"))
    X = np.array([points[0], points[0], points[0]])
    X[:, 3] = 0.1, np.float32(0.1), 5
    mean, _ = model.predict(X, status=3)
    assert_array_equal(mean, [mean[0], mean[0], [np.nan] * 3])


def test_nan_rows_have_a_status_for_a_state_or_on_request(library, tmp_path):
    (tmp_path / "asked").mkdir()
    asked = host.library(tmp_path / "asked", flags=["-DBIGEMU_REPORT_NAN"])
    for kind, routine in (("cubic", 0), ("stepped", 5)):
        path, points = exported(kind, tmp_path), fitted(kind)[2]
        for built, status in ((library, routine), (asked, 5)):
            model = host.Loaded(built, path)
            assert np.isfinite(model.predict(points[:7], status=0)).all()
            assert np.isnan(model.predict(points[:9], status=status)[0]).any(axis=1).sum() == 2
            model.gradient(points[:9], status=status)


def test_a_loop_in_c_follows_the_path_of_rollout(library, tmp_path):
    emu, _, points, _ = fitted("stepped")
    model = host.Loaded(library, exported("stepped", tmp_path))
    expected = bigemu.rollout(emu, points[:7], 60)
    X = points[:7].copy()
    for step in range(60):
        X[:, :4] += emu.dt * model.predict(X, with_std=False)[0]
        assert X.min() >= 0
        assert_allclose(X, expected[:, step + 1], 1e-7, 1e-9)
    assert_allclose(X[:, 1:4].sum(axis=1), points[:7, 1:4].sum(axis=1), 0, 1e-12)


def fortran(folder, source, given=""):
    sources = [folder / "bigemu.c", folder / "bigemu.f90", source]
    host.build("gfortran", "-O1", "-Wall", "-Werror", "-J", folder, *sources, "-o", folder / "main")
    return run_main(folder, given)


def run_main(folder, given=""):
    done = subprocess.run(["./main"], input=given, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_fortran_runs_a_column_network_with_maps_and_floors(tmp_path):
    folder, (emu, _, points, _) = exported("column", tmp_path).parent, fitted("column")
    (source := folder / "main.f90").write_text(ANY_MODEL)
    printed = fortran(folder, source, " ".join(map(repr, points.ravel().tolist())))
    expected = emu.gradient(points)
    n, k, _ = expected.shape
    mean, std, gradient = np.split(np.array(printed.split(), float), [n * k, 2 * n * k])
    assert_agrees("column", mean.reshape(n, k), std.reshape(n, k))
    assert_allclose(gradient.reshape(expected.shape), expected, 1e-6, 1e-6)


def test_fortran(tmp_path):
    folder, (emu, spelt, points, _) = exported("labelled", tmp_path).parent, fitted("labelled")
    (source := folder / "main.f90").write_text(FORTRAN)
    printed = fortran(folder, source, " ".join(map(repr, points.ravel().tolist())))
    mean, std, gradient, outside = np.split(np.array(printed.split(), float), [600, 1200, 3600])
    assert_array_equal(outside, emu.is_outside(spelt))
    assert_agrees("labelled", mean.reshape(200, 3), std.reshape(200, 3))
    assert_allclose(gradient.reshape(200, 3, 4), emu.gradient(spelt), atol=1e-6)


@pytest.mark.parametrize("flags", ["-O0", "-O0 -fcheck=all", "-O2"])
def test_fortran_passes_on_an_absent_std_when_compiled_file_by_file(tmp_path, flags):
    folder = exported("cubic", tmp_path).parent
    (folder / "main.f90").write_text(FORWARDING)
    host.build("gcc", "-c", "bigemu_runtime.c", cwd=folder)
    host.build("gfortran", *flags.split(), "-c", "bigemu.f90", "main.f90", cwd=folder)
    host.build("gfortran", *folder.glob("*.o"), "-o", folder / "main")
    mean, std = fitted("cubic")[0].predict([[1.5, 1.5]], return_std=True)
    printed = np.array(run_main(folder).split(), float).reshape(5, 3)
    assert_allclose(printed, np.vstack([mean, std, mean, std, mean]), 1e-4)


@pytest.mark.parametrize("compiler", ["gcc", host.CLANG])
def test_a_build_may_take_every_c_file(tmp_path, compiler):
    folder = exported("cubic", tmp_path).parent
    main = 'int main(void) { return bigemu_n_outputs(bigemu_load("model.bin")) != 3; }'
    (folder / "main.c").write_text(f'#include "bigemu.h"\n{main}\n')
    host.build(compiler, *host.STRICT, *folder.glob("*.c"), "-lm", "-o", folder / "main")
    run_main(folder)


def test_the_fortran_example_follows_the_true_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "falling_sphere.py"))
    printed = fortran(tmp_path / "drag", ROOT / "examples" / "falling_sphere.f90")
    emulated, true = map(float, printed.splitlines()[-1].split()[1:3])
    assert emulated == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_released_files_still_load(library, tmp_path, version):
    with tarfile.open(ROOT / "tests" / "released" / f"export-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for kind in make_exports.KINDS[version]:
        model, known = (
            host.Loaded(library, tmp_path / f"{kind}.bin"),
            np.load(tmp_path / f"{kind}.npz"),
        )
        has_std = kind not in make_exports.WITHOUT_STD[version]
        found = model.predict(known["X"], with_std=has_std)
        has_region = has_std or version >= 3
        outside = model.is_outside(known["X"], status=0 if has_region else 6)
        assert outside.all() != has_region
        assert_allclose(found, [known["mean"], known["std"]][: len(found)], 1e-4, 1e-6)
