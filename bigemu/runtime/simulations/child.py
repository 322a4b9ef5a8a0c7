"""The program of a process that calls a simulator function for its parent.

The two exchange pickles over its standard streams, which are first taken from the simulator.
"""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bigemu.errors import InputError
from bigemu.runtime.simulations.results import NO_NUMBER, Results


def call(simulator: Callable[[np.ndarray], Any], X: np.ndarray) -> Results | str:
    """Return the results of one call, or the reason why it gave none."""
    try:
        returned = simulator(X.copy())
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"
    if isinstance(returned, float) and not np.isfinite(returned):
        return NO_NUMBER  # which does not say of which row
    return Results.of(returned, len(X))


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def main() -> None:
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()

    def reply(value: Any) -> None:
        pickle.dump(value, replies)
        replies.flush()

    sys.path[:], pickled = pickle.load(requests)
    try:
        simulator = pickle.loads(pickled)
    except Exception as error:
        reply(f"{type(error).__name__}: {error}")
        return
    reply("")
    while requests.peek(1):
        try:
            reply(call(simulator, pickle.load(requests)))
        except InputError as error:
            reply(error)


if __name__ == "__main__":
    main()
