"""Errors and warnings. Each message gives the rule, the offending value and the remedy."""

import warnings


class BigemuError(Exception):
    """Base of every error that bigemu raises on purpose."""


class InputError(BigemuError, ValueError):
    """The data, a model or an argument breaks a rule."""


class InputTypeError(InputError, TypeError):
    """An argument, or a part of a model, has a type that cannot be used."""


class NotFoundError(BigemuError, FileNotFoundError):
    """Nothing exists at a path that was given."""


class OverwriteError(BigemuError, FileExistsError):
    """An output path holds something that bigemu did not write."""


class MissingExtraError(BigemuError, ImportError):
    """An optional dependency is needed and is not installed."""


class RunError(BigemuError, RuntimeError):
    """The request was valid but the work failed: a lost cluster, a full disk, a held lock."""


class BigemuWarning(UserWarning):
    """A warning about the data or the model that its user should see."""


def unsupported(role: str, part: object, target: str) -> InputTypeError:
    """Return the error for a part of a model that a file format cannot represent."""
    return InputTypeError(
        f"{target} has no form for the {role} {type(part).__name__}, so the model was not written. "
        f"Fit it with a built-in {role}."
    )


def warn(message: str) -> None:
    warnings.warn(message, BigemuWarning, stacklevel=2)
