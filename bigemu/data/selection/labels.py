"""Encode labels and ids as 64-bit codes that are the same in every process and format."""

import hashlib
import re
from contextlib import suppress
from typing import Any

import numpy as np

MISSING = 0x7FF8_0000_0000_0000  # rows with no label form one group
_TRUTH = {"false": 0, "true": 1}
_INTEGER = re.compile(r"([-+]?\d+)(?:\.0*)?")


def encode(labels: np.ndarray) -> np.ndarray:
    """Return a uint64 code for each label.

    7, 7.0 and "7" share a code, since a text file cannot tell them apart. So do 1, True and "true".
    """
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[us]").view(np.int64)
    if labels.dtype.kind in "biu":
        return labels.astype(np.uint64)
    if labels.dtype.kind == "f":
        return _encode_floats(labels.astype(np.float64))
    import pandas as pd

    index, distinct = pd.factorize(labels.astype(object).ravel())
    codes = np.array([*map(_encode_one, distinct), MISSING], np.uint64)
    return codes[index].reshape(labels.shape)


def encode_rows(values: np.ndarray) -> np.ndarray:
    """Return one code for each row of numbers.

    Saved models hold hashes of these codes, so the formula must never change.
    """
    total = np.zeros(len(values), np.uint64)
    for codes in encode(values).T:
        total = (total ^ codes) * np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(32)
    return total


def spelt(label: Any) -> str:
    """Return a label as the text that a user would write, or "" if it is missing."""
    if isinstance(label, float | np.floating):
        return "" if label != label else repr(float(label)).removesuffix(".0")
    if label is None or type(label).__name__ in ("NAType", "NaTType"):
        return ""
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _encode_floats(values: np.ndarray) -> np.ndarray:
    whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
    integers = np.where(whole, values, 0).astype(np.int64).astype(np.uint64)
    codes = np.where(whole, integers, values.view(np.uint64))
    return np.where(np.isnan(values), np.uint64(MISSING), codes)


def _is_out_of_range(text: str) -> bool:
    """Return whether text such as the hash 12e4567 would overflow if it were read as a float."""
    return re.fullmatch(r"\d+[eE]\d+", text) is not None and float(text) in (0, np.inf)


def _encode_one(label: Any) -> int:
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.isascii() and "_" not in text:  # Python would read the run "1_2" as twelve
        with suppress(ValueError):
            if integer := _INTEGER.fullmatch(text):
                text = str(number := int(integer[1]))
                if -(2**63) <= number < 2**64:
                    return number % 2**64
            elif not _is_out_of_range(text):
                return int(_encode_floats(np.array([float(text or "nan")]))[0])
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")
