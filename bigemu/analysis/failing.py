"""Tell the user when the result of an analysis lies where runs are likely to fail."""

import numpy as np

from bigemu.errors import warn
from bigemu.maths.uncertainty.failures import LIKELY
from bigemu.store.members import Members

# Warn if more than this share of some points are likely failures. A higher share warns less often.
_MANY = 0.05


def count_likely_failures(members: Members, X: np.ndarray) -> int:
    return int(np.sum(members.failures.risk(X) > LIKELY))


def warn_of_failures(share: float, subject: str) -> None:
    """Warn if a notable share of `subject`, which are inputs that fit some data, would fail."""
    if share > _MANY:
        warn(
            f"{share:.0%} of {subject} lie where runs are likely to fail. The emulator has no "
            "results from there, and only extrapolates. If such inputs are not physical, leave "
            "them out by `bounds` or by `failure_probability`."
        )
