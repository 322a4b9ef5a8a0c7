"""The C runtime, compiled and called as a host program would."""

import ctypes
import shutil
import subprocess
from importlib.resources import files

import numpy as np
import pytest

HOST = files("bigemu.exports") / "host"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
FAST = ["-O3", "-march=native", "-fno-math-errno"]
# The newest clang that is installed. Older ones, such as 14, make less use of -ffast-math.
CLANG = next(filter(shutil.which, (f"clang-{number}" for number in range(40, 10, -1))), "clang")


def build(compiler, *words, cwd=None):
    if shutil.which(compiler) is None:
        pytest.skip(f"{compiler} is not installed, so the exported code is not compiled")
    done = subprocess.run([compiler, *map(str, words)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def library(folder, compiler="gcc", flags=FAST):
    build(compiler, *STRICT, *flags, "-fPIC", "-c", HOST / "bigemu.c", "-o", folder / "b.o")
    # Linked with -ffast-math, a library would make this whole process flush tiny numbers to zero.
    build("gcc", "-shared", folder / "b.o", "-lm", "-o", folder / "b.so")
    found = ctypes.CDLL(str(folder / "b.so"))
    found.bigemu_load_quietly.restype = ctypes.c_void_p
    found.bigemu_label.restype = ctypes.c_double
    for side in ("input", "output"):
        for what in ("name", "units"):
            getattr(found, f"bigemu_{side}_{what}").restype = ctypes.c_char_p
    return found


class Loaded:
    def __init__(self, library, path):
        self.library, message = library, ctypes.create_string_buffer(500)
        handle = library.bigemu_load_quietly(bytes(path), message, ctypes.c_size_t(500))
        if handle is None:
            raise OSError(message.value.decode())
        self.handle = ctypes.c_void_p(handle)
        self.p, self.k = self.call("n_inputs"), self.call("n_outputs")

    def call(self, name, *arguments):
        def passed(value):
            if isinstance(value, np.ndarray):
                return value.ctypes.data_as(ctypes.c_void_p)
            return ctypes.c_size_t(value) if isinstance(value, int) else value

        return getattr(self.library, f"bigemu_{name}")(self.handle, *map(passed, arguments))

    def check(self, found, status):
        """With no `status` given, only the one for rows of NaN may be other than zero."""
        assert found in ((0, 5) if status is None else (status,))

    def is_outside(self, X, status=0):
        X, outside = np.ascontiguousarray(X, float), np.empty(len(X), np.intc)
        self.check(self.call("is_outside", len(X), X, outside), status)
        return outside

    def predict(self, X, with_std=True, status=None):
        X, (mean, std) = np.ascontiguousarray(X, float), np.empty((2, len(X), self.k))
        self.check(self.call("predict", len(X), X, mean, std if with_std else None), status)
        return (mean, std) if with_std else (mean,)

    def gradient(self, X, status=None):
        X, gradient = np.ascontiguousarray(X, float), np.empty((len(X), self.k, self.p))
        self.check(self.call("gradient", len(X), X, gradient), status)
        return gradient
