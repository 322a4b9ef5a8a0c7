"""The distribution of the inputs in an analysis, and the parameters in which it is sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigemu.analysis.box import InputBox
from bigemu.analysis.columns import input_columns
from bigemu.errors import InputError
from bigemu.store.members import Members


@dataclass(frozen=True)
class InputPrior:
    """The prior of the inputs, in terms of the parameters that the sampler moves.

    Each input that is not fixed has one parameter. If the user gave the input a distribution, the
    parameter is the input's own value. Otherwise it is uniform from 0 to 1, and says how far
    through its range the input lies.
    """

    box: InputBox
    free: np.ndarray  # the columns that are sampled
    given: dict[int, Any]  # the user's distributions, by their indices in `free`
    low: np.ndarray  # the bounds of each parameter
    high: np.ndarray

    @staticmethod
    def of(members: Members, bounds: Any, priors: Any, known: Any = ()) -> "InputPrior":
        """Return the prior. The `known` columns are left out, since conditions give them."""
        box = InputBox.of(members, bounds)
        by_column = _by_column(members, priors)
        is_known = np.isin(np.arange(len(box.low)), known)
        for column in np.flatnonzero(is_known).tolist():
            if column in by_column or (isinstance(bounds, Mapping) and np.take(box.stated, column)):
                raise InputError(
                    f"{members.schema.input_names[column]!r} is among the conditions, so it takes "
                    "neither bounds nor a prior. Leave it out of one of them."
                )
        box = replace(box, high=np.where(is_known, box.low, box.high))
        is_given = np.isin(np.arange(len(box.low)), list(by_column))
        free = np.flatnonzero(box.free | (is_given & np.logical_not(box.stated)))
        if not len(free):
            raise InputError("Every input is a condition or is fixed. Leave one to calibrate.")
        given = {place: by_column[j] for place, j in enumerate(free.tolist()) if j in by_column}
        low = np.where(is_given, np.where(box.stated, box.low, -np.inf), 0)[free]
        high = np.where(is_given, np.where(box.stated, box.high, np.inf), 1)[free]
        for place, own in given.items():
            if not own.cdf(high[place]) > own.cdf(low[place]):
                name = members.schema.input_names[free[place]]
                raise InputError(
                    f"The prior of {name!r} must have some weight within its bounds, and valid "
                    "parameters. Check both."
                )
        return InputPrior(box, free, given, low, high)

    @property
    def is_free(self) -> np.ndarray:
        return np.isin(np.arange(len(self.box.low)), self.free)

    def sample(self, n: int) -> np.ndarray:
        """Return the inputs at the first n points of a scrambled Sobol' sequence."""
        return self.inputs_at(InputBox.unit(len(self.box.low)).sample(n))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to parameters, so that uniform points sample the prior."""
        parameters = shares.copy()
        for place, own in self.given.items():
            least = own.cdf(self.low[place])
            most = own.cdf(self.high[place])
            quantile = own.ppf if hasattr(own, "ppf") else own.icdf
            parameters[:, place] = quantile(least + (most - least) * shares[:, place])
        return parameters

    def inputs_at(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube, with a column for every input, to inputs."""
        return self.inputs(self.at(np.clip(unit[:, self.free], 1e-12, 1 - 1e-12)))

    def log_density(self, parameters: np.ndarray) -> np.ndarray:
        inside = ((parameters >= self.low) & (parameters <= self.high)).all(axis=1)
        total = np.where(inside, 0.0, -np.inf)
        for place, own in self.given.items():
            total += own.logpdf(parameters[:, place])
        return np.where(np.isfinite(total), total, -np.inf)

    def inputs(self, parameters: np.ndarray) -> np.ndarray:
        shares = np.zeros((len(parameters), len(self.box.low)))
        shares[:, self.free] = np.clip(parameters, 0, 1)
        X = self.box.at(shares)
        places = list(self.given)
        X[:, self.free[places]] = parameters[:, places]
        return X


def _by_column(members: Members, priors: Any) -> dict[int, Any]:
    schema = members.schema
    found = {}
    if isinstance(priors, list | tuple) and len(priors) == len(schema.input_names):
        priors = {j: own for j, own in enumerate(priors) if own is not None}
    if not isinstance(priors, Mapping | None):
        raise InputError(
            f"priors must be a dict by input, or a list of {len(schema.input_names)}, not "
            f"{repr(priors)[:80]}."
        )
    for name, own in (priors or {}).items():
        is_frozen = not callable(own) and hasattr(own, "logpdf") and hasattr(own, "cdf")
        if not is_frozen or np.ndim(own.cdf(0.0)):
            raise InputError(
                f"The prior of {name!r} must be a continuous SciPy distribution of one variable, "
                f"such as scipy.stats.norm(0.7, 0.05), not {repr(own)[:80]}."
            )
        for column in input_columns(schema, name).tolist():
            if schema.labels_of(column):
                raise InputError(f"{name!r} is categorical, so it takes no prior. Leave it out.")
            if column in found:
                twice = schema.input_names[column]
                raise InputError(f"priors name {twice!r} more than once. Keep one.")
            found[column] = own
    return found
