"""Calibration: the posterior of the inputs, given observations of the outputs."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc

from bigemu import checks, summary, text
from bigemu.analysis.columns import fit_of
from bigemu.analysis.failing import count_likely_failures, warn_of_failures
from bigemu.analysis.inverse.conditions import Conditions
from bigemu.analysis.inverse.corners import corner
from bigemu.analysis.inverse.experiments import Experiment
from bigemu.analysis.inverse.likelihoods import Likelihood
from bigemu.analysis.inverse.observations import Measurements
from bigemu.analysis.inverse.sampling import LEAST_SIZE, MOST_R_HAT, sample
from bigemu.analysis.priors import InputPrior
from bigemu.data.schema import Schema
from bigemu.emulator import Emulator
from bigemu.errors import MissingExtraError, warn
from bigemu.maths.columns.input_maps import InputTransform, Periodic
from bigemu.runtime import progress
from bigemu.runtime.threads import numerical_work
from bigemu.store.members import Members

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Warn that no input explains the observations if the p-value of the best χ² is below this. A higher
# limit warns of slighter conflicts, but also more often by chance.
_UNLIKELY = 1e-3
# Warn if more than this share of the samples lie outside the training region. A higher share warns
# less often, but lets more extrapolation pass unremarked.
_MANY_OUTSIDE = 0.1
# A periodic input's samples are unwrapped only if that shrinks their std below this share of what
# it was. Samples that are spread evenly round the circle therefore stay as they are.
_NARROWER = 0.8
# The points of the prior at which the emulator's correlations between conditions are averaged.
_TYPICAL_POINTS = 8
_HEADER = ("input", "mean", "std", "5%", "median", "95%", "R̂", "effective size")


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Samples from the posterior of the inputs, with convergence diagnostics.

    Attributes
    ----------
    samples : array of shape (n_samples, p)
        The sampled inputs, in the model's order and your units. A condition that differs between
        the measurements is NaN.
    r_hat, effective_size : dict
        For each input that is not fixed: the split R̂ over the walkers, and the number of
        independent draws that they are worth.
    converged : bool
        Whether every R̂ is under 1.1, and every effective size 200 or more.
    """

    samples: np.ndarray
    r_hat: dict[str, float]
    effective_size: dict[str, float]
    converged: bool
    # The samples, with periodic inputs unwrapped and text labels replaced by their indices.
    _X: np.ndarray = field(kw_only=True)
    _chains: np.ndarray = field(kw_only=True)  # (walkers, draws, p), also with labels as indices
    _schema: Schema = field(kw_only=True)
    _prior: InputPrior = field(kw_only=True)

    def summary(self) -> "pd.DataFrame":
        """Return the summary statistics that are printed, as a table.

        Returns
        -------
        pandas.DataFrame
            For each input that is not fixed: ``mean``, ``std``, ``5%``, ``50%``, ``95%``,
            ``r_hat`` and ``effective_size``. A categorical input has only the last two. A periodic
            one whose samples straddle the ends of its range is unwrapped, as from 350 to 370.

        Examples
        --------
        >>> posterior.summary()["50%"].round(1).tolist()
        [0.3, 0.5]
        """
        import pandas as pd

        free = self._prior.free
        X = self._X.copy()
        X[:, [column for column, _ in self._schema.labels]] = np.nan
        quantiles = np.quantile(X[:, free], [0.05, 0.5, 0.95], axis=0)
        columns = {"mean": X[:, free].mean(axis=0), "std": X[:, free].std(axis=0)}
        columns |= dict(zip(("5%", "50%", "95%"), quantiles, strict=True))
        table = pd.DataFrame(columns, pd.Index(list(self.r_hat), name="input"))
        return table.assign(r_hat=self.r_hat, effective_size=self.effective_size)

    def plot(self) -> "Figure":
        """Draw a corner plot: the samples along each input, and along each pair of inputs.

        Returns
        -------
        matplotlib Figure
            It shows the eight inputs that are narrowed most.

        Examples
        --------
        >>> posterior.plot().savefig("posterior.png")
        """
        return corner(self._X, self._schema, self._prior.box, fills_box=False)

    def to_arviz(self) -> Any:
        """Return the walkers' chains for ArviZ's diagnostics and plots. ArviZ must be installed.

        Returns
        -------
        arviz.InferenceData
            With a chain for each walker. From ArviZ 1.0, the ``DataTree`` that takes its place.

        Examples
        --------
        >>> import arviz
        >>> len(arviz.summary(posterior.to_arviz()))
        2
        """
        try:
            import arviz
        except ImportError as error:
            raise MissingExtraError("to_arviz needs ArviZ. Install the package arviz.") from error
        pairs = zip(self.r_hat, self._prior.free, strict=True)
        groups: dict[str, Any] = {
            "posterior": {name: self._chains[:, :, column] for name, column in pairs}
        }
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def __repr__(self) -> str:
        return "\n".join(
            [self._headline(), "", *text.table(_HEADER, self._rows()), *self._labels()]
        )

    def _repr_html_(self) -> str:
        table = summary.html_table(_HEADER, self._rows(), most=40)
        return summary.html_card(
            "Calibration.", " ".join([self._headline(), *self._labels()]), table
        )

    def _headline(self) -> str:
        state = "converged" if self.converged else "have NOT converged"
        return f"{text.count(len(self.samples), 'sample')} of the posterior. The chains {state}."

    def _rows(self) -> list[list[str]]:
        rows = []
        for name, (mean, std, *quantiles, r_hat, size) in self.summary().iterrows():
            digits = 3 + int(np.log10(max(1, abs(mean) / std))) if std > 0 else 4
            cells = [text.figure(mean, digits), text.figure(std, 2)]
            cells += [text.figure(value, digits) for value in quantiles]
            rows.append([summary.label(str(name)), *cells, f"{r_hat:.2f}", f"{size:,.0f}"])
        return rows

    def _labels(self) -> list[str]:
        lines = []
        for column in (j for j, _ in self._schema.labels if np.isfinite(self._X[0, j])):
            labels, counts = np.unique(self.samples[:, column], return_counts=True)
            order = np.argsort(-counts)
            shares = [f"{summary.value(labels[i])} {counts[i] / counts.sum():.0%}" for i in order]
            lines.append(
                f"{summary.label(self._schema.input_names[column])}: {text.listed(shares, 8)}."
            )
        return lines


def calibrate(
    emu: Emulator,
    observed: Any,
    observed_std: Any,
    *,
    discrepancy_std: Any = 0,
    bounds: Any = None,
    priors: Any = None,
    n_samples: int = 4000,
    random_state: Any = 0,
    conditions: Any = None,
) -> Posterior:
    """Sample the inputs that explain some observations, allowing for the emulator's own error.

    Each observation is normal about the emulator's mean, with the variance
    ``std² + observed_std² + discrepancy_std²``. Repeated measurements share the discrepancy, and
    all of them share the emulator's own error, as far as that is correlated between conditions.

    Parameters
    ----------
    emu : Emulator
        A fitted model.
    observed : float, array, dict by output name, or table
        An output that is left out, or NaN, was not observed. A table is a frame or a path. Give
        a row for each measurement if there are several.
    observed_std, discrepancy_std : float, array or dict by output name
        The error of the observations, and that of the simulator against reality. None takes the
        first from the table.
    bounds : dict or array of shape (p, 2), optional
        ``{name: (low, high)}``, or ``{name: value}`` to fix an input. Inputs that are left out keep
        their training range.
    priors : dict by input name, optional
        SciPy distributions, which are cut off only by `bounds` that you give. Any other input is
        uniform in the box, or log-uniform if the model has it in `log`.
    n_samples : int
        The number of samples to return.
    random_state : int, generator or None
        Seeds the sampler.
    conditions : dict by input name, table, or list of names, optional
        The known values of some inputs, with a row for each measurement. Names are those of
        columns in the table `observed`. The other inputs are calibrated.

    Returns
    -------
    Posterior
        Print it, read ``samples``, or call ``summary``, ``plot`` or ``to_arviz``.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(40, 2))
    >>> Y = np.column_stack([X[:, 0] + X[:, 1], X[:, 0] - X[:, 1] ** 2])
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, Y)
    >>> posterior = bigemu.calibrate(emu, observed=[0.8, 0.05], observed_std=0.01)
    >>> posterior.samples.mean(axis=0).round(1)
    array([0.3, 0.5])
    """
    members = fit_of(emu)
    n_samples = checks.whole_number("n_samples", n_samples)
    schema = members.schema
    seed = checks.check_seed(random_state)
    known = Conditions.of(members, conditions, observed)
    columns = known.columns.tolist()
    measured = Measurements.of(members, observed, observed_std, discrepancy_std, columns)
    experiment = Experiment.of(known, measured)
    prior = InputPrior.of(members, bounds, priors, columns)
    with numerical_work(), progress.step("sample the posterior"):
        likelihood = experiment.likelihood(members, prior.sample(_TYPICAL_POINTS))
        chains = sample(prior, lambda at: likelihood.log_density(prior.inputs(at)), n_samples, seed)
        steps, walkers, width = chains.draws.shape
        kept = chains.draws[np.linspace(0, steps - 1, -(-n_samples // walkers)).astype(int)]
        X = prior.inputs(
            np.random.default_rng(seed).permutation(kept.reshape(-1, width))[:n_samples]
        )
        some = prior.inputs(chains.draws[:: -(-steps // 32)].reshape(-1, width))
        _check_explains(members, likelihood, some, experiment)
    X[:, columns] = np.where(np.ptp(known.values, axis=0) > 0, np.nan, known.values[0])
    names = [schema.input_names[column] for column in prior.free]
    converged = bool(chains.r_hat.max() < MOST_R_HAT and chains.effective_size.min() >= LEAST_SIZE)
    if not converged:
        warn(
            f"The chains have not converged: R̂ is up to {chains.r_hat.max():.3g}, and the least "
            f"effective size is {chains.effective_size.min():,.0f}. The posterior may have "
            "separate peaks or a thin, curved ridge, so the samples may be in the wrong "
            "proportions. Look at the plot; narrow `bounds`, or allow for discrepancy_std."
        )
    paths = chains.draws[:: -(-steps // 1000)]
    return Posterior(
        schema.spelt(X),
        dict(zip(names, chains.r_hat.tolist(), strict=True)),
        dict(zip(names, chains.effective_size.tolist(), strict=True)),
        converged,
        _X=_unwrapped(X, prior.box.transform),
        _chains=prior.inputs(paths.reshape(-1, width))
        .reshape(len(paths), walkers, -1)
        .swapaxes(0, 1),
        _schema=schema,
        _prior=prior,
    )


def _unwrapped(X: np.ndarray, transform: InputTransform) -> np.ndarray:
    """Shift periodic inputs by whole periods, so that samples across the range's ends stay close.

    Samples at 359° and 1° then have the mean 360°, and not 180°.
    """
    X = X.copy()
    for column, scale in transform.maps.items():
        if isinstance(scale, Periodic):
            x = X[:, column]
            period = scale.period
            middle = scale.values(scale.coordinates(x).mean(axis=0, keepdims=True))[0]
            middle += period * np.round((np.median(x) - middle) / period)
            turned = x - period * np.round((x - middle) / period)
            if turned.std() < _NARROWER * x.std():
                X[:, column] = turned
    return X


def _check_explains(
    members: Members, likelihood: Likelihood, X: np.ndarray, experiment: Experiment
) -> None:
    """Warn if no sample fits the observations, or if many lie where the model has no runs."""
    points = experiment.points(X[:: len(experiment.conditions.values)]).reshape(-1, X.shape[1])
    warn_of_failures(
        count_likely_failures(members, points) / len(points), "the posterior's samples"
    )
    if chdtrc(likelihood.count, best := likelihood.misfit(X).min()) < _UNLIKELY:
        warn(
            f"No input explains the observations: the best misfit is χ² = {best:.3g}, for "
            f"{text.count(likelihood.count, 'observation')}. The samples only show where the "
            "conflict is least. Check the units and the errors, allow for discrepancy_std, or "
            "widen the bounds or the priors."
        )
    elif (share := members.model.is_outside(points)[0].mean()) > _MANY_OUTSIDE:
        warn(
            f"{share:.0%} of the posterior lies outside the training region, where the emulator "
            "knows too little to rule much out. Add runs there, or narrow `bounds`."
        )
