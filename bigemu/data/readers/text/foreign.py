"""Unsupported file formats, recognised by their first bytes, each with advice for the user."""

import re

_AS_TABLE = "Save the runs as CSV or Parquet"
_KINDS = (
    (rb"(?s).{257}ustar", "a tar archive", "Unpack it, and give the folder"),
    (rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", "a 7z, RAR or Zstandard archive", "Unpack it"),
    (rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "RData or RDS, from R", "Use R's write.csv"),
    (rb"\x80[\x02-\x05]", "a Python pickle, which is never loaded", _AS_TABLE),
    (rb"SQLite format 3", "an SQLite database", _AS_TABLE),
    (rb"#!TDV|#!SZPLT", "binary Tecplot", "Write it as Tecplot's ASCII .dat"),
    (rb"# vtk DataFile|(?s:.{0,200})<VTKFile", "a VTK file", "Save its point data as CSV"),
    (rb"\s*<\?xml", "XML", _AS_TABLE),
    (rb"SIMPLE  =", "a FITS file", "Save its table as Parquet or HDF5"),
    (rb"root\x00", "a ROOT file", "Save its tree as Parquet"),
    (rb"GRIB[\x00-\x08]", "a GRIB file", "Convert it to NetCDF"),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it to HDF5"),
    (rb"%PDF-", "a PDF", _AS_TABLE),
    (
        rb"\x89HDF|CDF[\x01\x02\x05]|PAR1|\x93NUMPY|ARROW1|MATLAB \d.\d MAT|PK\x03\x04",
        "a binary file, compressed as a whole",
        "Unpack it",
    ),
)


def refusal(start: bytes) -> str | None:
    """Return why a file that begins with `start` is not read, or None if it may be a table."""
    found = (f"it is {what}. {remedy}." for magic, what, remedy in _KINDS if re.match(magic, start))
    return next(found, None)
