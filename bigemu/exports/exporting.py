"""The `export` function: check the model and the destination, then write the files."""

import os
import re
import zlib
from importlib.resources import files
from pathlib import Path
from typing import Any

from bigemu import checks, parameters
from bigemu.data.locations import Location
from bigemu.data.writers import target as targets
from bigemu.emulator import Emulator
from bigemu.errors import InputError, InputTypeError, MissingExtraError, OverwriteError, warn
from bigemu.exports import binary, parts
from bigemu.store.files import explained, is_partial, replacing
from bigemu.store.members import Members
from bigemu.text import size

MODEL = "model.bin"
# The source files, each with its comment syntax. An exported file begins with a comment that holds
# a checksum of the rest, so that a later export can tell if the user has edited it.
_SOURCES = {
    "bigemu.h": "/* {} */",
    "bigemu.c": "/* {} */",
    "bigemu_runtime.c": "/* {} */",
    "bigemu.f90": "! {}",
}
_STAMP = "Written by bigemu export, with the checksum {:08x}."
_MOST_STACK = 4 * 2**20  # bytes; the same as MOST_STACK in bigemu.c
_OWN_ROWS = "This is an exact GP, so the centres in its export are your rows' inputs."
_NO_PATCH_STD = "ONNX gets no std from a model with patches, only the mean. The C export has both."


def export(emu: Emulator, path: Any, *, format: str | None = None, std: bool = True) -> None:
    """Write a model for another program to run, with no need of Python.

    Parameters
    ----------
    emu : Emulator
        Fitted, with a built-in kernel and trend.
    path : path
        A folder for C and Fortran, or a file for ONNX. Only an earlier export is replaced.
    format : {"c", "onnx"}, optional
        By default "onnx" if `path` ends in ``.onnx``, and otherwise "c".
    std : bool
        Whether to include the std, whose factors are most of a model's size. ONNX leaves it out
        of a model with patches, and warns.

    Examples
    --------
    >>> import os
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> emu = bigemu.Emulator(20, kernel="gaussian", refine=False).fit(X, np.sin(4 * X[:, 0]))
    >>> bigemu.export(emu, "emulator")
    >>> sorted(os.listdir("emulator"))
    ['bigemu.c', 'bigemu.f90', 'bigemu.h', 'bigemu_runtime.c', 'model.bin']
    """
    write_export(emu, path, format, std)


def write_export(emu: Any, path: Any, format: str | None, std: Any) -> dict[str, Any]:
    """Export a model, and return the path, the format, whether it has a std, and its size."""
    if not isinstance(emu, Emulator):
        raise InputTypeError(
            f"emu must be a fitted Emulator, not {type(emu).__name__}. "
            "Open a saved one with bigemu.load."
        )
    members = emu._members
    target = Location.parse(path)
    std = bool(checks.one_of("std", std, (True, False)))
    format = _format_of(target, format)
    if code := " and ".join(parameters.code_in(emu._arguments)):
        raise InputError(
            f"This model calls your own {code}, which is Python code and cannot be exported. "
            f"Fit it again with a built-in {code}."
        )
    models = [model for fitted in members for model, _ in fitted.model.fidelities]
    for model in models:
        parts.check_known(model, "The ONNX export" if format == "onnx" else "The C export")
    notes = [_OWN_ROWS] if _has_exact_fit(emu) else []
    if std and format == "onnx" and any(model.mixture.patches for model in models):
        std = False
        notes = [*notes, _NO_PATCH_STD]
    write = _write_onnx if format == "onnx" else _write_c
    with explained(f"write {target.display}", "Check that there is room."):
        written = write(members, target, std, " ".join(["An emulator from bigemu.", *notes]))
    for note in notes:
        warn(note)
    return {"path": target.display, "format": format, "std": std, "size_bytes": written}


def _has_exact_fit(emu: Emulator) -> bool:
    cheap = emu._arguments["trend"]
    is_exact = any(fitted.exact for fitted in emu._members)
    return is_exact or (isinstance(cheap, Emulator) and _has_exact_fit(cheap))


def _format_of(target: Location, format: str | None) -> str:
    is_onnx = target.path.lower().endswith(".onnx")
    format = checks.one_of("format", format, (None, "c", "onnx")) or ("onnx" if is_onnx else "c")
    if not target.is_local:
        raise InputError(f"An export goes to a disk, and not to {target.display}. Copy it after.")
    if is_onnx and format == "c":
        raise InputError(f"A C export is a folder, so it cannot be called {target.display}.")
    targets.check_outside_models(target)
    return format


def _write_onnx(members: Members, target: Location, std: bool, note: str) -> int:
    try:
        from bigemu.exports.onnx_model import onnx_bytes
    except ImportError as error:
        raise MissingExtraError(
            "An ONNX export needs the onnx package. Install it, or bigemu's `onnx` extra."
        ) from error
    path = Path(target.path)
    # These bytes are the ONNX field producer_name, set to "bigemu".
    if os.path.lexists(path) and b"\x12\x06bigemu" not in _start_of(path):
        raise _not_ours(path)
    content = onnx_bytes(members, std, note)
    with replacing(Location.parse(path.resolve())) as file:
        file.write(content)
    return len(content)


def _write_c(members: Members, target: Location, std: bool, note: str) -> int:
    if (needed := max(binary.stack_bytes(fitted.model) for fitted in members)) > _MOST_STACK:
        raise InputError(
            f"The C runtime works in 4 MB of stack, and this model could need {size(needed)}. "
            "Fit it with fewer components (n_components), or export to ONNX."
        )
    folder = Path(target.path)
    # An existing folder is filled and not replaced, since it may be a shell's working directory or
    # a mount point.
    is_new = not folder.is_dir()
    if os.path.lexists(folder) and (is_new or not all(map(is_partial, os.listdir(folder)))):
        _check_earlier_export(folder)
    with targets.staging(target if is_new else target.child("export")) as staged:
        (whole := Path(staged.path, "whole")).mkdir()
        with open(whole / MODEL, "wb") as file:
            binary.write_binary(file, members, std, note)
        for name, comment in _SOURCES.items():
            text = source_of(name)
            stamp = comment.format(_STAMP.format(zlib.crc32(text)))
            (whole / name).write_bytes(f"{stamp}\n".encode() + text)
        if is_new:
            os.replace(whole, folder.resolve())
        # Replace the model last: new sources can read an older model, but not the reverse.
        for name in () if is_new else (*_SOURCES, MODEL):
            os.replace(whole / name, folder / name)
    return (folder / MODEL).stat().st_size


def source_of(name: str) -> bytes:
    """Return one of the host's source files, with any parts that it includes written out in it."""

    def read(*path: str) -> bytes:
        return files("bigemu.exports").joinpath("host", *path).read_bytes()

    included = rb'#include "parts/(\w+\.c)"\r?\n'
    text = re.sub(included, lambda found: read("parts", found[1].decode()) + b"\n", read(name))
    return text.rstrip() + b"\n"


def _check_earlier_export(folder: Path) -> None:
    """Raise unless the folder holds an earlier export whose sources have not been edited.

    Other files in it, such as compiled code, are ignored and left in place.
    """
    if not _start_of(folder / MODEL).startswith(binary.MARK):
        raise _not_ours(folder)
    for path in (folder / name for name in _SOURCES):
        if os.path.lexists(path):
            stamp, _, text = (path.read_bytes() if path.is_file() else b"").partition(b"\n")
            if not re.search(_STAMP.format(zlib.crc32(text)).encode(), stamp):
                raise _not_ours(path)


def _start_of(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(32)


def _not_ours(path: Path) -> OverwriteError:
    return OverwriteError(
        f"{path} exists and is not as bigemu exported it, so it is left alone. "
        "Choose another path, or remove it yourself."
    )
