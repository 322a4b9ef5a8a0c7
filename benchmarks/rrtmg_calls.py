"""Print the seconds that RRTMG takes for a column, in one batch of both bands.

POINTS is a .npy file of inputs of the radiation simulator. The first figure is of climt's whole
call. The second leaves out its conversions of units and axes, to come closer to the Fortran's own.
This script needs climt, but not bigemu.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from wide_simulators import Radiation


def time_scheme(scheme: Any, state: dict[str, Any]) -> tuple[float, float]:
    """Return the seconds of a call after one to warm up, and of the part that works on arrays."""
    scheme(state)
    array_call = scheme.array_call
    inner = 0.0

    def timed_array_call(arrays: dict[str, np.ndarray]) -> Any:
        nonlocal inner
        started = time.perf_counter()
        result = array_call(arrays)
        inner += time.perf_counter() - started
        return result

    scheme.array_call = timed_array_call
    started = time.perf_counter()
    scheme(state)
    return time.perf_counter() - started, inner


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=Path, metavar="POINTS")
    X = np.load(parser.parse_args().points)
    radiation = Radiation()
    schemes, state = radiation.schemes_and_state(len(X))
    radiation.set_columns(state, X)
    print(*np.sum([time_scheme(scheme, state) for scheme in schemes.values()], axis=0) / len(X))


if __name__ == "__main__":
    main()
