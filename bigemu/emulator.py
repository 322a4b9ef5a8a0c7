"""The scikit-learn estimator `Emulator`, which checks its arguments and delegates the work."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import count as counter
from typing import Any, Self

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from bigemu import attributes, checks, parameters, predictions
from bigemu.data.arguments import as_dataset
from bigemu.data.dataset import Dataset
from bigemu.data.results import as_matrix, score_arguments
from bigemu.data.schema import Schema
from bigemu.data.sources import between_appends, options_of
from bigemu.errors import BigemuError, InputError, warn
from bigemu.fidelity_checks import cheap_fit
from bigemu.maths import draws
from bigemu.maths.basis import Metric
from bigemu.maths.joined import merged
from bigemu.maths.kernels import BuiltIn, Kernel
from bigemu.maths.settings import Settings
from bigemu.parameters import DEFAULTS
from bigemu.runtime.threads import numerical_work
from bigemu.store import codec, old_pickles
from bigemu.store.fitted import Fitted
from bigemu.store.members import Members
from bigemu.store.migrations import migrated
from bigemu.store.records import Record
from bigemu.store.versions import ModelStore
from bigemu.training.plan import Plan

old_pickles.provide_retired_names()


class NotFittedError(InputError, exceptions.NotFittedError):
    """A method that needs a fitted emulator was called before `fit`."""


def _identity(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments as a checkpoint compares them, with a cheap emulator as its figures."""
    if cheap_fit(given) is None:
        return dict(given)
    cheap = given["trend"]
    return {**given, "trend": [cheap.n_rows_, cheap._fit.scores.rmse, cheap.weights_]}


class Emulator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A Gaussian-process emulator that trains on data of any size.

    No argument is needed: "auto" is chosen from the data. In shapes, n counts rows, p inputs,
    k outputs and r centres. Each method's example goes on from the one here.

    Parameters
    ----------
    n_centers : "auto", int or "all", default "auto"
        The number of centres in the global RBF network. "all" puts one on every row, which is the
        exact GP or interpolant; "auto" does so up to 2,000 rows.
    centers : array of shape (r, p), default None
        Centres in the inputs' units, used as given.
    kernel : "auto", str or Kernel, default "auto"
        "gaussian", "matern12", "matern32", "matern52", "inverse_multiquadric", "multiquadric",
        "linear_spline", "cubic" or "thin_plate". "auto" chooses among the first four.
    length_scale : "auto", float or array of shape (p,), default "auto"
        The kernel's length scale, in the inputs' units. "auto" tunes it, and moves the centres too.
    trend : str, None, callable or Emulator, default "auto"
        The regression mean: "constant", "linear", "quadratic", or "learned" by a neural network.
        "auto" tries the last above 2,000 rows, unless other arguments describe the
        method, and keeps it if it is more accurate. Otherwise the trend is a constant, or the
        polynomial of lowest degree that the kernel needs. Given the fitted emulator of a cheaper
        simulator, the fit learns only how these runs differ from it, and keeps a copy of it.
    nugget : "auto" or float, default "auto"
        Noise variance over signal variance. 0 is plain least squares.
    signal_variance : "auto", float or array of shape (k,), default "auto"
        The GP's prior variance, in the outputs' units squared.
    prior : "kernel" or "weights", default "kernel"
        The penalty on the weights W: WᵀAW, where A is the centres' kernel matrix, or WᵀW (ridge).
    variance : "calibrated", "cluster" or "posterior", default "calibrated"
        What std and intervals report. Only "calibrated" is fitted to errors on unseen rows.
    refine : "auto" or bool, default "auto"
        Whether to add patches, which are small local RBF networks. "auto" keeps them if they lower
        the held-out error, and adds none if `signal_variance` or another `variance` is given.
    max_model_size : str or int, default "256MB"
        The model's budget in bytes, which bounds its capacity.
    n_components : "auto", None, int or float, default "auto"
        Principal components of the outputs: a count, or a fraction of the variance.
        "auto" may use them above 64 outputs, where they are a field.
    log : sequence of str, default None
        The inputs and outputs to model on a log scale.
    precision : "auto", "float32", "float64" or "exact", default "auto"
        The arithmetic in which the normal equations are summed over the rows. "auto" takes the
        cheapest that loses under 1% of accuracy.
    on_missing : "drop", "mask" or "raise", default "drop"
        What to do about rows with NaN or infinity. With "mask", a row trains the outputs that it
        has: each set of outputs that are missing in the same rows gets a fit of its own.
    random_state : int, default 0
        Seeds the sample, the held-out rows and the centres.
    effort : float, default 1.0
        A multiple of the default training of a learned trend: 0.1 for a quick look, 100 for a
        cluster or a GPU. It buys a larger neural network, or copies of it that the workers train.
    periodic : dict, default None
        The period of each periodic input, by its name: ``{"lon": 360}``.
    categorical : sequence of str, default None
        The inputs whose values, numbers or text, are unordered labels.
    transform : "auto" or None, default "auto"
        "auto" tries a smooth, increasing map on each skewed input and output, unless other
        arguments describe the method, and keeps those that unseen rows prefer. An output that
        crowds against zero and is never negative is then never predicted negative.
    device : str, default "cpu"
        Where a learned trend is trained: "cpu", or a GPU as PyTorch names it, such as "cuda" or
        "cuda:1", which needs the `gpu` extra. It is not saved with the model, and `set_params` may
        change it before an update.
    output_bounds : dict, default None
        The (low, high) of some outputs by name, either of which may be None. Means, intervals and
        draws keep within them. The name of an input in `state` bounds its next value.
    state : dict, default None
        For an emulator that will be stepped on its own output: the output that advances each input,
        by name, as in ``{"kelvin": "heating"}``. The fit then trains for stability. See `rollout`.
    dt : float, default None
        With None, the outputs in `state` are the next values. With a number they are rates, and
        the next value is the input plus `dt` times the output.

    Attributes
    ----------
    centers_, weights_, kernel_, length_scale_, nugget_
        The parameters of the global RBF network, in the user's units. In a model with a learned
        trend, that network is small and untuned.
    n_rows_, n_dropped_ : int
        Rows used, and rows dropped for NaN or infinity.
    update_report_ : dict
        What the last `update` found and did.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> emu = bigemu.Emulator(kernel="gaussian").fit(X, y)
    >>> mean, std = emu.predict([[0.5, 0.5]], return_std=True)
    >>> mean.round(2)
    array([1.41])
    """

    _storage_options: Mapping[str, Any] | None = None  # fsspec options for the data sources

    def __init__(
        self,
        n_centers: int | str = DEFAULTS["n_centers"],
        *,
        centers: Any = DEFAULTS["centers"],
        kernel: str | Kernel = DEFAULTS["kernel"],
        length_scale: Any = DEFAULTS["length_scale"],
        trend: "str | Callable[[np.ndarray], np.ndarray] | Emulator | None" = DEFAULTS["trend"],
        nugget: float | str = DEFAULTS["nugget"],
        signal_variance: Any = DEFAULTS["signal_variance"],
        prior: str = DEFAULTS["prior"],
        variance: str = DEFAULTS["variance"],
        refine: bool | str = DEFAULTS["refine"],
        max_model_size: str | int = DEFAULTS["max_model_size"],
        n_components: int | float | str | None = DEFAULTS["n_components"],
        log: Any = DEFAULTS["log"],
        precision: str = DEFAULTS["precision"],
        on_missing: str = DEFAULTS["on_missing"],
        random_state: Any = DEFAULTS["random_state"],
        effort: float = DEFAULTS["effort"],
        periodic: Mapping[Any, float] | None = DEFAULTS["periodic"],
        categorical: Any = DEFAULTS["categorical"],
        transform: str | None = DEFAULTS["transform"],
        device: str = DEFAULTS["device"],
        output_bounds: Mapping[Any, Any] | None = DEFAULTS["output_bounds"],
        state: Mapping[Any, Any] | None = DEFAULTS["state"],
        dt: float | None = DEFAULTS["dt"],
    ) -> None:
        self.n_centers = n_centers
        self.centers = centers
        self.kernel = kernel
        self.length_scale = length_scale
        self.trend = trend
        self.nugget = nugget
        self.signal_variance = signal_variance
        self.prior = prior
        self.variance = variance
        self.refine = refine
        self.max_model_size = max_model_size
        self.n_components = n_components
        self.log = log
        self.precision = precision
        self.on_missing = on_missing
        self.random_state = random_state
        self.effort = effort
        self.periodic = periodic
        self.categorical = categorical
        self.transform = transform
        self.device = device
        self.output_bounds = output_bounds
        self.state = state
        self.dt = dt

    @classmethod
    def cluster_gp(cls, n_centers: int = 50, gamma: float = 0.15, **others: Any) -> Self:
        """Create the zero-mean GP in cluster space of De Mulder, Molenberghs and Verbeke.

        Its kernel is exp(−gamma·d²), its weights are least squares, and its centres are left where
        k-means put them.

        Parameters
        ----------
        n_centers : int
            The number of clusters. It is not used if `centers` is given.
        gamma : float or "auto"
            The kernel's rate of decay, with d in the inputs' units.
        **others
            Further arguments of `Emulator`, which override those set here.

        Returns
        -------
        Emulator
            Not yet fitted.

        Examples
        --------
        >>> bigemu.Emulator.cluster_gp(10, gamma=2.0).fit(X, y).centers_.shape
        (10, 2)
        """
        width = checks.numbers("gamma", gamma, 1)
        fixed: dict[str, Any] = {
            "kernel": "gaussian",
            "length_scale": "auto" if width is None else float(np.sqrt(0.5 / width[0])),
            "trend": None,
            "nugget": 0.0,
            "variance": "cluster",
            "refine": False,
            "precision": "exact",
            "n_components": None,
        }
        return cls(n_centers if others.get("centers") is None else "auto", **(fixed | others))

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        checkpoint: Any = None,
    ) -> Self:
        """Fit to opened data, to a store with arrays X and y, or to arrays.

        Parameters
        ----------
        X, y
            NumPy, Dask, Zarr, pandas or xarray; or X alone, as a path or from `open_data`.
        sample_weight : array or str, optional
            Each row's noise variance is divided by its weight.
        groups : array or str, optional
            Rows with one label are held out together.
        checkpoint : path, optional
            A folder in which progress is kept, so that the same call resumes after a failure.

        Returns
        -------
        Emulator
            This emulator.

        Examples
        --------
        >>> runs = {"mach": X[:, 0], "angle": X[:, 1], "lift": y}  # or a path, of any size
        >>> data = bigemu.open_data(runs, inputs=["mach", "angle"], outputs="lift")
        >>> emu.fit(data).n_rows_
        60
        """
        from bigemu.runtime.checkpoint import checkpoint_folder
        from bigemu.training.fit import fit

        opener = partial(as_dataset, X, y, sample_weight=sample_weight, groups=groups)
        data = between_appends(opener)
        given = self._given()
        with checkpoint_folder(checkpoint) as folder:
            open_checkpoint = folder.opener(_identity(given))
            data = self._with_labels(data, open_checkpoint)
            self._adopt(fit(data, self._settings_for(data), open_checkpoint), given)
        self._storage_options = options_of(data)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Add rows. The first call is a fit, and fixes the centres unless it is an exact GP.

        Parameters
        ----------
        X, y
            The new rows, in any form that `fit` takes. A store that the model has read before is
            refused: use `update` for that.
        sample_weight, groups : array or str, optional
            As in `fit`.

        Returns
        -------
        Emulator
            This emulator.

        Examples
        --------
        >>> more = np.random.default_rng(1).uniform(size=(20, 2))
        >>> emu.partial_fit(more, np.sin(4 * more[:, 0]) + more[:, 1]).n_rows_
        80
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight=sample_weight, groups=groups)
        from bigemu.training.fit import partial_fit

        members = self._members
        data = as_dataset(X, y, sample_weight=sample_weight, groups=groups, like=members.schema)
        self._adopt(partial_fit(members, data, self._fitted_settings()), self._arguments)
        return self

    def update(
        self,
        data: Any = None,
        *,
        refit: str = "auto",
        exclude: Any = None,
        force: bool = False,
        checkpoint: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Learn the rows that are new in the model's sources and in `data`, each exactly once.

        `update_report_` then says what was found. A bad batch of rows, or an updated model that
        is worse than this one, raises `UpdateRejectedError` and leaves the emulator as it was.
        Nothing is saved.

        Parameters
        ----------
        data : optional
            A further source, or the new place of an old one: anything that `open_data` takes or
            returns.
        refit : "auto", "always" or "never"
            Whether to fit again on all the rows. "auto" does when rows were rewritten or removed,
            when new ones lie outside the centres' region, and when more capacity would pay. If
            rows have only been added, a refit trains the present neural network further.
        exclude : str or list of str, optional
            Rows to leave out from now on, as "PATH" or "PATH:START-STOP".
        force : bool
            Keep the updated model even if the new rows look bad or it tests worse than this one.
        checkpoint : path, optional
            A folder in which a refit keeps its progress, as `fit` does.
        storage_options : dict, optional
            For sources that are URLs. By default, those given to `load` or `open_data`.

        Returns
        -------
        Emulator
            This emulator.

        Examples
        --------
        >>> import zarr
        >>> zarr.save_group("runs.zarr", X=X[:40], y=y[:40])
        >>> emu = emu.fit("runs.zarr")
        >>> runs = zarr.open_group("runs.zarr")
        >>> shapes = runs["X"].append(X[40:]), runs["y"].append(y[40:])
        >>> emu.update().update_report_["n_new_rows"]
        20
        """
        from bigemu.runtime.checkpoint import checkpoint_folder
        from bigemu.updates import cycle

        members = self._members
        settings = self._fitted_settings()
        # A refit may start from this model, so its checkpoint must not serve another's.
        identity = [fitted.scores.rmse for fitted in members]
        with checkpoint_folder(checkpoint) as folder:
            request = cycle.UpdateRequest(
                data=data,
                refit=refit,
                force=force,
                exclude=exclude,
                storage_options=storage_options or options_of(data) or self._storage_options,
                open_checkpoint=folder.opener({**_identity(self._arguments), "refit of": identity}),
            )
            try:
                members, report = cycle.update(members, settings, request)
            except cycle.UpdateRejectedError as error:
                self.update_report_ = error.report
                raise
        self._adopt(members, self._arguments)
        self.update_report_ = report
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = True,
    ) -> Any:
        """Predict the mean at X, with its standard deviation or its covariance if asked.

        Lazy inputs give lazy results, and a row with NaN or infinity gives NaN. For an output in
        `log`, the "mean" is the median.

        Parameters
        ----------
        X : array of shape (n, p), or data
            NumPy, Dask, Zarr, pandas or xarray; a path; or data from `open_data`.
        return_std : bool
            Also return the standard deviation.
        return_cov : bool
            Also return the covariance between the rows, in memory. Not with `return_std`.
        include_noise : bool
            Whether the std or covariance is that of a new simulator run, noise included. If not,
            it is that of the underlying function.

        Returns
        -------
        mean : array of shape (n,) for 1-D y, else (n, k)
            An xarray grid gives results on that grid. With `row_dims`, several outputs that have
            dimensions of their own are the variables of a ``Dataset``.
        std : array shaped as `mean`
            Only with `return_std`.
        cov : ndarray of shape (n, n) for 1-D y, else (n, n, k)
            Only with `return_cov`.

        Examples
        --------
        >>> mean, cov = emu.predict([[0.5, 0.5], [0.25, 0.5]], return_cov=True)
        >>> mean.round(2), cov.shape
        (array([1.41, 1.34]), (2, 2))
        """
        members = self._members
        model = members.model
        schema = members.schema
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both: the std is its diagonal.")
        if return_cov:
            X = as_matrix(X, schema)
            with numerical_work():
                parts = [draws.covariance(fitted.model, X, include_noise) for fitted in members]
            lives = [fitted.model.live for fitted in members]
            mean, covariance = (merged(own, lives, -1) for own in zip(*parts, strict=True))
            return (mean[:, 0], covariance[:, :, 0]) if schema.flat else (mean, covariance)
        if return_std:
            return predictions.mean_and_std(members, X, include_noise)
        return predictions.evaluate(model.mean, X, schema)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², averaged over the outputs.

        Parameters
        ----------
        X
            The inputs, in any form that `predict` takes.
        y : array or frame
            The true outputs. A frame's rows and columns are matched by their labels, as in `fit`.
        sample_weight : array, optional
            A weight for each row.

        Returns
        -------
        float
            1 for a perfect prediction, and 0 for one that is no better than the mean of `y`.

        Examples
        --------
        >>> emu.score(X, y) > 0.99
        True
        """
        return super().score(*score_arguments(X, y, sample_weight, self._fit.schema))

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Any, Any]:
        """Return the bounds of the interval that holds a new run with probability `level`.

        They are those of `predict_quantiles`, with an equal chance beyond each.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.
        level : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : array
            Each shaped as the mean from `predict`.

        Examples
        --------
        >>> lower, upper = emu.predict_interval([[0.5, 0.5]], level=0.99)
        >>> lower < np.sin(2) + 0.5, np.sin(2) + 0.5 < upper
        (array([ True]), array([ True]))
        """
        members = self._members
        level = checks.check_level(level)
        lower, upper = predictions.at_probabilities(members, X, ((1 - level) / 2, (1 + level) / 2))
        return lower, upper

    def predict_quantiles(self, X: Any, levels: Any) -> Any:
        """Return the values that a new run stays at or below with these probabilities.

        For a noisy output, their shape follows the inputs if that predicts unseen rows better. They
        never cross, and they keep to the output's bounds.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.
        levels : sequence of float
            The q probabilities, each between 0 and 1.

        Returns
        -------
        array of shape (n, q) for 1-D y, else (n, k, q)
            Lazy if X is. On an xarray grid, the last dimension is "quantile".

        Examples
        --------
        >>> emu.predict_quantiles([[0.5, 0.5]], [0.1, 0.5, 0.9]).round(2)
        array([[1.41, 1.41, 1.41]])
        """
        return predictions.quantiles(self._members, X, checks.check_levels(levels))

    def predict_cdf(self, X: Any, y: Any) -> Any:
        """Return the chance that a new run gives at most `y`.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.
        y : float, dict by output name, array or frame
            One value for all rows, or one for each output. Or an array that is shaped as the mean
            from `predict`, perhaps with several values along one more axis.

        Returns
        -------
        array
            In the shape of `y` if that has rows, and then in memory. Otherwise shaped as the mean.

        Examples
        --------
        >>> emu.predict_cdf([[0.5, 0.5], [0.9, 0.5]], 1.0).round(2)
        array([0., 1.])
        """
        return predictions.cdf(self._members, X, y)

    def is_outside(self, X: Any) -> Any:
        """Return whether each row lies outside the region that the training rows cover.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.

        Returns
        -------
        array of bool, shape (n,)
            True where a prediction would extrapolate.

        Examples
        --------
        >>> emu.is_outside([[0.5, 0.5], [3.0, 0.5]])
        array([False,  True])
        """
        return predictions.evaluate(self._members.model.is_outside, X, self._fit.schema, per="flag")

    def failure_probability(self, X: Any) -> Any:
        """Return the chance that a run at each row fails, as learnt from the rows with NaN outputs.

        If they show no failing region, as when values are missing at random, it is the share of
        the runs that failed, everywhere. With ``on_missing="mask"`` it is the chance for the
        output that is least often missing there.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.

        Returns
        -------
        array of shape (n,)
            Between 0 and 1, or NaN for a row with a missing input.

        Examples
        --------
        >>> emu = emu.fit(X, np.where(X[:, 0] > 0.7, np.nan, y))
        >>> emu.failure_probability([[0.2, 0.5], [0.95, 0.5]]).round(1)
        array([0., 1.])
        """
        members = self._members
        if members.n_dropped and any(fitted.outcomes is None for fitted in members):
            raise InputError(
                f"This model dropped {members.n_dropped:,} rows, and was saved by a release that "
                "did not keep where they lie. Fit it again, or use update(refit='always')."
            )
        with numerical_work():
            failures = members.failures
        return predictions.evaluate(failures.probability, X, members.schema, per="row")

    def gradient(self, X: Any) -> Any:
        """Return the gradient of the predicted mean with respect to the inputs.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.

        Returns
        -------
        array of shape (n, p) for 1-D y, else (n, k, p)
            In the outputs' units over the inputs'.

        Examples
        --------
        >>> emu.gradient([[0.5, 0.5]]).round(2)
        array([[-1.66,  1.  ]])
        """
        return predictions.evaluate(
            self._members.model.gradient, X, self._fit.schema, per="gradient"
        )

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        from_prior: bool = False,
        include_noise: bool = False,
    ) -> np.ndarray:
        """Draw random functions from the model and evaluate them at X, or draw new runs there.

        Without noise, one seed gives the same value at a point whichever others are asked for.

        Parameters
        ----------
        X : array of shape (n, p), or data
            The inputs, in any form that `predict` takes.
        n_samples : int
            The number of draws.
        random_state : int, generator or None
            Seeds the draws.
        from_prior : bool
            Draw from the prior. That can be done before a fit, at an array X, if `kernel` and
            `length_scale` are given.
        include_noise : bool
            Draw new runs, which follow `predict_quantiles`. Each row of X gets its own noise.

        Returns
        -------
        ndarray of shape (n, n_samples) for 1-D y, else (n, k, n_samples)
            One function for each position on the last axis.

        Examples
        --------
        >>> emu.sample_y(X[:5], n_samples=3).shape
        (5, 3)
        """
        count = checks.whole_number("n_samples", n_samples)
        seed = checks.check_seed(random_state)
        if from_prior and include_noise:
            raise InputError(
                "New runs are drawn from the posterior. Drop from_prior, or the noise."
            )
        if from_prior and not self.__sklearn_is_fitted__():
            return self._draw_unfitted(X, count, seed)
        members = self._members
        X = as_matrix(X, self._fit.schema)
        if from_prior and self._fit.has_learned_trend:
            warn(
                "Prior draws vary about the trend, and this one was learned, so they will be close "
                "to the predictions. Fit with trend='constant' for draws that ignore the rows."
            )
        # Each member has its own seed. A user's seed is below 2**63, so none is another call's.
        seeds = counter(seed, 2**64)
        draw = draws.new_runs if include_noise else partial(draws.draw, from_prior=from_prior)
        with numerical_work():
            values = members.merged(lambda fitted: draw(fitted.model, X, count, next(seeds)), 1)
        return values[:, 0] if members.schema.flat else values

    def save(
        self, path: Any, *, keep: int = 5, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Publish this model atomically as the newest of at most `keep` versions at `path`.

        Parameters
        ----------
        path : path or URL
            A new place, or a saved model, which gains a version. `load` opens it.
        keep : int
            The number of versions to keep.
        storage_options : dict, optional
            For fsspec, when `path` is a URL.

        Examples
        --------
        >>> emu.save("model.zarr")
        >>> bigemu.load("model.zarr", version=1).n_rows_
        60
        """
        ModelStore(path, storage_options).publish(self._record(), keep=keep)

    @property
    def centers_(self) -> np.ndarray:
        return attributes.centers(self._members)

    @property
    def weights_(self) -> np.ndarray:
        return attributes.weights(self._members)

    @property
    def kernel_(self) -> str | Kernel:
        kernel = self._fit.model.mixture.global_network.basis.kernel
        return kernel.name if isinstance(kernel, BuiltIn) else kernel

    @property
    def length_scale_(self) -> np.ndarray:
        return attributes.length_scales(self._members)

    @property
    def nugget_(self) -> Any:
        return attributes.nuggets(self._members)

    @property
    def n_rows_(self) -> int:
        return self._members.n_rows

    @property
    def n_dropped_(self) -> int:
        return self._members.n_dropped

    @property
    def n_features_in_(self) -> int:
        return len(self._fit.schema.input_names)

    @property
    def feature_names_in_(self) -> np.ndarray:
        if not self._fit.schema.named:
            raise AttributeError("This emulator was fitted on inputs without names.")
        return np.array(self._fit.schema.input_names, object)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """The HTML repr: a summary of the fit, or scikit-learn's diagram before there is one."""
        from bigemu.summary import model_html

        fitted = self.__sklearn_is_fitted__()
        return partial(model_html, self._members) if fitted else super()._repr_html_

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **html}

    def __copy__(self) -> Self:
        """Return a shallow copy. The fitted model is immutable, so the copy shares it."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted twin. An emulator in `trend` stays fitted, as it must be."""
        twin = super().__sklearn_clone__()
        if isinstance(self.trend, Emulator):
            twin.trend = copy.copy(self.trend)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the fitted model in the form in which it is saved.

        The storage options are left out, since they may hold credentials.
        """
        private = ("_fitted", "_arguments", "_storage_options")
        state = {name: value for name, value in vars(self).items() if name not in private}
        if self.__sklearn_is_fitted__():
            try:
                record = self._record()
            except BigemuError:  # it was loaded from a store that can no longer be read
                record = self._record(with_update_state=False)
            code = parameters.code_in(self._arguments)
            arrays = {name: np.asarray(values) for name, values in record.arrays.items()}
            state["_stored"] = record.format_version, record.attrs, arrays, code
        return state

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        state = {**DEFAULTS, **state}
        if "_stored" in state:
            version, attrs, arrays, code = state.pop("_stored")
            self._restore(migrated(Record(attrs, arrays, version)), code)
        elif "_fitted" in state:
            given = {**DEFAULTS, **state.pop("_arguments")}
            record = old_pickles.record_of(state.pop("_fitted"), parameters.to_stored(given))
            self._restore(migrated(record), parameters.code_in(given))
        state.pop("_access", None)
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def transform(self) -> str | None:
        """Not readable, since scikit-learn takes whatever has this attribute for a transformer."""
        raise AttributeError('An Emulator is not a transformer. Use get_params()["transform"].')

    @transform.setter
    def transform(self, value: str | None) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments. This is the way to read `transform`, which is not an attribute.

        Parameters
        ----------
        deep : bool
            Whether to add the arguments of any argument that is itself an estimator.

        Returns
        -------
        dict
            The value of each argument, by its name.

        Examples
        --------
        >>> emu.get_params()["transform"]
        'auto'
        """
        found: dict[str, Any] = {}
        arguments = inspect.signature(type(self)).parameters.values()
        for name in sorted(p.name for p in arguments if p.kind != p.VAR_KEYWORD):
            value = vars(self).get(name, "auto") if name == "transform" else getattr(self, name)
            if deep and hasattr(value, "get_params") and not isinstance(value, type):
                found |= {f"{name}__{key}": own for key, own in value.get_params().items()}
            found[name] = value
        return found

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _members(self) -> Members:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This Emulator is not fitted yet. Call fit, or use bigemu.load.")
        return self._fitted

    @property
    def _fit(self) -> Fitted:
        """The first member, which is the only one unless `on_missing="mask"` made several."""
        return self._members.fits[0]

    def _given(self) -> dict[str, Any]:
        """Return the arguments that describe the model, which are all but `device`."""
        given = parameters.of_model(self.get_params(deep=False))
        if isinstance(self.trend, Emulator):  # which may be fitted again later
            given["trend"] = copy.copy(self.trend)
        return given

    def _checked(self, given: Mapping[str, Any], schema: Schema) -> Settings:
        """Return the settings for a model's arguments, on the device that is now asked for."""
        return parameters.check({**given, "device": self.device}, schema)

    def _with_labels(
        self, data: Dataset, open_checkpoint: Callable[[Dataset], Any] | None = None
    ) -> Dataset:
        """Return `data` with the labels of its categorical inputs, which take a pass to list.

        With an emulator in `trend`, it gets that one's labels, and its order of columns.
        """
        from bigemu.runtime.labels import with_labels
        from bigemu.training.columns.baselines import like_cheap

        if isinstance(self.trend, Emulator):
            cheap_fit(self._given())  # which refuses one that cannot serve
            return like_cheap(data, self.trend._members.schema)
        # Report a bad argument before any pass over the data.
        self._checked({**self._given(), "random_state": 0}, data.schema)
        columns = checks.Checker(self._given(), data.schema).categorical_columns()
        return with_labels(data, columns, open_checkpoint)

    def _settings_for(self, data: Dataset) -> Settings:
        settings = self._checked(self._given(), data.schema)
        plan = Plan.before_reading(settings, data.n_rows)
        if settings.every_row and data.n_rows > 20 * plan.exact_rows:
            # Fail at once. A smaller excess is checked later, since rows that are dropped for
            # missing values might bring the count within the limit.
            plan.check_rows()
        return settings

    def _fitted_settings(self) -> Settings:
        """Return the settings that the model was fitted with. Only the device may differ."""
        settings = self._checked(self._arguments, self._fit.schema)
        return replace(settings, seed=self._fit.decisions.seed)

    def _adopt(self, members: Members, given: Mapping[str, Any]) -> None:
        """Make `members` this emulator's fitted model, and record the arguments that gave it."""
        self._fitted = members
        self._arguments = parameters.in_column_order(parameters.of_model(given), members.schema)
        self._arguments["random_state"] = self._fit.decisions.seed
        if hasattr(self, "update_report_"):
            del self.update_report_

    def _record(self, with_update_state: bool = True) -> Record:
        stored = parameters.to_stored(self._arguments)
        record = codec.encode_all(self._members, stored, with_update_state)
        cheap = self._arguments["trend"]
        if isinstance(cheap, Emulator):
            record = codec.with_cheap(record, cheap._record(with_update_state=False))
        return record

    def _restore(self, record: Record, code: Mapping[str, Any]) -> None:
        given = parameters.from_stored(codec.read_arguments(record), code)
        model = None
        if (of_cheap := codec.cheap_record(record)) is not None:
            cheap = given["trend"] = Emulator()
            cheap._restore(of_cheap, {})
            model = cheap.set_params(**cheap._arguments)._fit.model.as_cheap()
        self._adopt(codec.decode_all(record, model, **code), given)

    def _draw_unfitted(self, X: Any, count: int, seed: int) -> np.ndarray:
        kernels = checks.check_kernels(self.kernel)
        try:
            X = check_array(X, dtype=float, ensure_all_finite=False, ensure_min_samples=0)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"X must be a 2-D array of numbers, one row a point. {error}"
            ) from None
        scales = checks.check_length_scale(self.length_scale, kernels[0], X.shape[1])
        mapped = (given is not None for given in (self.log, self.periodic, self.categorical))
        if len(kernels) > 1 or scales is None or self.prior != "kernel" or any(mapped):
            raise NotFittedError(
                "Before a fit, the prior is known only if kernel and length_scale are given, with "
                "prior='kernel' and no `log`, `periodic` or `categorical`. Give them, or fit first."
            )
        signal = checks.numbers("signal_variance", self.signal_variance, 1)
        function = draws.PriorDraws(kernels[0], Metric(np.zeros(X.shape[1]), 1 / scales))
        values = [function(1, np.random.default_rng([seed, s, 0]))(X) for s in range(count)]
        return np.hstack(values) * (1.0 if signal is None else np.sqrt(signal))


def load(
    path: Any,
    *,
    version: int | None = None,
    kernel: Kernel | None = None,
    trend: Callable[[np.ndarray], np.ndarray] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Emulator:
    """Open a saved model.

    Parameters
    ----------
    path : path or URL
        Where `Emulator.save` or ``bigemu fit`` wrote it.
    version : int, optional
        An earlier version; by default the current one.
    kernel, trend : optional
        Your own kernel or trend function, if the model was fitted with one: models hold no code.
    storage_options : dict, optional
        For fsspec, when `path` is a URL.

    Returns
    -------
    Emulator
        Fitted, with the arguments that it was fitted with, except that `device` is "cpu".

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> X = np.random.default_rng(0).uniform(size=(60, 2))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1]
    >>> bigemu.Emulator(kernel="gaussian").fit(X, y).save("model.zarr")
    >>> bigemu.load("model.zarr").n_rows_
    60
    """
    code = {name: own for name, own in (("kernel", kernel), ("trend", trend)) if own is not None}

    def restore(_: int, record: Record) -> Emulator:
        emulator = Emulator()
        emulator._restore(record, code)
        if code:
            codec.check_same_code(record, emulator._fit, list(code))
        return emulator.set_params(**emulator._arguments)

    emulator = ModelStore(path, storage_options).load(restore, version)
    emulator._storage_options = storage_options
    return emulator
