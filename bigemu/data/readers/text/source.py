"""Turn a file's bytes into text, handling compression, encodings and line ends."""

import codecs
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, NamedTuple

from fsspec.compression import compr

from bigemu.data.locations import Location, redact
from bigemu.data.readers.stored import NoRowsError, made_from
from bigemu.data.readers.text.foreign import refusal
from bigemu.errors import InputError, NotFoundError

# A line may be this long. More would admit wider rows, and hold more of a file with no line ends in
# memory.
MAX_LINE_BYTES = 16 * 2**20

# Remote files are fetched in blocks of this size. Larger ones would make fewer requests, and fetch
# more that goes unused.
_FETCH_BYTES = 4 * 2**20
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "xz": rb"\xfd7zXZ"}
# UTF-32 comes first because its little-endian byte-order mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_UNDECODED = re.compile("[\ud800-\udfff]")


class Rendering(NamedTuple):
    """A way to rewrite a file of another format, such as a spreadsheet, as a plain text table."""

    name: str
    write: Callable[["Source", IO[str]], None]


@dataclass(frozen=True)
class Source:
    """A text file. Offsets into it count bytes after decompression."""

    location: Location
    compression: str | None = None
    encoding: str = "utf-8"
    rendering: Rendering | None = None  # if given, the rewritten text is read instead of the file

    @classmethod
    def detect(cls, location: Location) -> "Source":
        """Learn how a file is stored from its first bytes, and refuse it if it is not text."""
        source = cls(location)
        start = source.start()
        for name, magic in _COMPRESSIONS.items():
            if re.match(magic, start):
                source = cls(location, name)
                start = source.start()
                break
        if problem := refusal(start):
            raise source.error(problem)
        source = replace(source, encoding=_encoding(start))
        text = source.decode(start, final=False)
        # Allowing more control characters would forgive dirtier text, and let binary files through.
        if len(re.findall("[\x01-\x08\x0e-\x19]", text)) > len(text) / 100:
            raise source.error(
                "it is binary data, of no kind that bigemu reads. Save it as CSV, Parquet or HDF5."
            )
        return source

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.rendering is not None:
            with open(made_from(self.location, self.rendering.name, self._render), "rb") as file:
                yield file
            return
        try:
            with self.location.fs.open(self.location.path, "rb", block_size=_FETCH_BYTES) as raw:
                yield compr[self.compression](raw, mode="rb")
        except FileNotFoundError:
            raise NotFoundError(f"{self.location.display} does not exist.") from None
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = redact(str(error))
            raise self.error(
                f"it cannot be read ({cause}). Check that it is a whole file that you may read."
            ) from None

    def decode(self, raw: bytes, *, final: bool) -> str:
        """Decode reversibly. Unless ``final``, a character cut short at the end is left out."""
        try:
            return codecs.getincrementaldecoder(self.encoding)(self._errors).decode(raw, final)
        except UnicodeDecodeError as error:
            raise self.error(
                f"it starts as {self.encoding} but is not that throughout ({error.reason}). "
                "Check that it is whole, and save it as UTF-8."
            ) from None

    def size_of(self, text: str) -> int:
        """Return how many bytes of the file some decoded text came from."""
        return len(text.encode(self.encoding, self._errors))

    @property
    def title(self) -> str:
        return self.location.display + (f", {self.rendering.name}" if self.rendering else "")

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.title}{'' if line is None else f', line {line}'}: {problem}")

    def no_rows(self, problem: str) -> NoRowsError:
        return NoRowsError(f"{self.title}: {problem}")

    def too_long(self, line: int) -> InputError:
        return self.error(
            f"a row may be at most {MAX_LINE_BYTES // 2**20} MiB long, and this one is longer. "
            "Look for missing line ends or an unclosed quote; store wider rows as Zarr or Parquet.",
            line,
        )

    @property
    def _errors(self) -> str:
        return "surrogateescape" if self.encoding == "utf-8" else "surrogatepass"

    def _render(self, path: str) -> None:
        assert self.rendering is not None
        with open(path, "w", encoding="utf-8", newline="") as out:
            self.rendering.write(replace(self, rendering=None), out)

    def start(self) -> bytes:
        with self.open() as file:
            return file.read(4096)


def whole_lines(text: str) -> str:
    """Return the text up to its last line end. A final CR is held back, as an LF may follow."""
    return text[: max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1]


def is_legacy(text: str) -> bool:
    """Return whether decoded text held bytes that are not UTF-8."""
    return not text.isascii() and _UNDECODED.search(text) is not None


def tidy(text: str) -> str:
    """Normalise text: LF line ends, no byte-order marks, and stray bytes read as Windows-1252."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    return _UNDECODED.sub(_as_windows_1252, text).replace("\ufeff", "")


def shown(text: str, limit: int = 60) -> str:
    """Return an excerpt of a file, shortened and quoted for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def _as_windows_1252(match: re.Match[str]) -> str:
    byte = ord(match[0]) & 0xFF
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)


def _encoding(start: bytes) -> str:
    for encoding in _WIDE_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" in start:
        # With no byte-order mark, UTF-16 or UTF-32 is recognised by decoding to mostly ASCII, as a
        # table of numbers does.
        for encoding in _WIDE_ENCODINGS:
            text = start.decode(encoding, "replace")
            if len(re.findall("[\t-~]", text)) > 0.8 * len(text):
                return encoding
    return "utf-8"
