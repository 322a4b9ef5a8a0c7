"""Tell transient storage errors from permanent ones, and retry the transient ones."""

import socket
import time
from collections.abc import Callable
from typing import TypeVar

from bigemu.data.locations import redact
from bigemu.errors import BigemuError, RunError

T = TypeVar("T")

RETRY_PAUSES = (0.1, 0.5, 2.0, 8.0)  # seconds before each further attempt
_REFUSALS = (400, 401, 403, 405)  # HTTP statuses that a retry would not change
# The clients of remote stores raise their own classes, which are not OSErrors.
_CLIENTS = {"aiohttp", "aiobotocore", "azure", "botocore", "fsspec", "gcsfs", "paramiko", "urllib3"}


def is_from_client(error: BaseException) -> bool:
    return type(error).__module__.partition(".")[0] in _CLIENTS


def is_storage_failure(error: BaseException) -> bool:
    failed = is_from_client(error) or isinstance(error, OSError)
    return failed and not isinstance(error, BigemuError)


def is_refusal(error: BaseException) -> bool:
    refused = isinstance(error, PermissionError) or getattr(error, "status", None) in _REFUSALS
    return refused or any(word in type(error).__name__ for word in ("Credentials", "Authenticat"))


def true_error(error: Exception) -> Exception:
    """Return the real cause of an error that fsspec reported as a missing file.

    Over HTTP, fsspec raises `FileNotFoundError` for any failure, with the real error as its cause.
    Other errors are returned as they are.
    """
    cause = error.__cause__
    if type(error) is not FileNotFoundError or getattr(cause, "status", None) in (404, 410):
        return error
    from_http = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    return cause if from_http and isinstance(cause, Exception) else error


def patiently(action: Callable[[], T]) -> T:
    """Call `action`, and retry it with growing pauses after a transient storage error.

    An error that means a missing file or denied access is raised at once, as it is.
    """
    pauses = iter(RETRY_PAUSES)
    while True:
        try:
            return action()
        except Exception as raised:
            error = true_error(raised)
            absent = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError)
            if absent or is_refusal(error) or not is_storage_failure(error):
                if error is raised:
                    raise
                raise error from None
            if (pause := next(pauses, None)) is None:
                raise _given_up(error) from None
        time.sleep(pause)


def retrying(action: Callable[[], T]) -> T:
    """Retry as `patiently` does, but raise `RunError` for a permanent storage error too."""
    try:
        return patiently(action)
    except Exception as error:
        if not is_storage_failure(error):
            raise
        raise _given_up(error) from None


def _given_up(error: Exception) -> RunError:
    return RunError(
        f"Reading the data failed on {socket.gethostname()}: "
        f"{redact(str(error)).rstrip('.')}. Check the storage, then run this again."
    )
