"""The estimator: it checks its arguments and delegates."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from bigemu import arguments
from bigemu.data import Dataset, Schema, apply, as_dataset, as_matrix
from bigemu.engine.threads import one_blas_thread
from bigemu.errors import InputError
from bigemu.maths import draws
from bigemu.maths.basis import Metric
from bigemu.maths.coding import undo_log
from bigemu.maths.kernels import BuiltIn, Kernel
from bigemu.maths.network import Network
from bigemu.maths.settings import Settings
from bigemu.store import codec
from bigemu.store.fitted import Fitted
from bigemu.store.versions import ModelStore

if TYPE_CHECKING:
    from bigemu.engine.updating.cycle import Request


class NotFittedError(InputError, exceptions.NotFittedError):
    """The emulator was asked something before it was fitted."""


@dataclass(frozen=True, repr=False)
class _Access:
    """Storage options for the sources. They may be credentials, so a pickle leaves them out."""

    options: Mapping[str, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Access, ()


def _apply(function: Callable, X: Any, schema: Schema, count: int, per: Any = "output") -> Any:
    return apply(partial(_on_one_core, function), X, schema, count, per=per)


def _on_one_core(function: Callable, X: np.ndarray) -> Any:
    """Products this thin only lose by BLAS threads. For a few rows the limit would cost more."""
    with one_blas_thread() if len(X) > 100 else nullcontext():
        return function(X)


class Emulator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A Gaussian-process emulator that trains on data of any size.

    Every argument has a default that is chosen from the data.

    Parameters
    ----------
    n_centers : "auto", int or "all"
        The centres of the global network. "all" puts one on every row, which is the exact GP or
        interpolant; "auto" does so up to 2,000 rows.
    centers : array of shape (r, p), optional
        Centres in the inputs' units, used as given.
    kernel : "auto", str or Kernel
        "gaussian", "matern12", "matern32", "matern52", "inverse_multiquadric", "multiquadric",
        "linear_spline", "cubic" or "thin_plate". "auto" chooses among the first four.
    length_scale : "auto", float or array of shape (p,)
        In the inputs' units. While it is learned, the centres are moved with it.
    trend : "auto", None, "constant", "linear", "quadratic" or callable
        The regression mean. "auto" is a constant, or the least that the kernel needs.
    nugget : "auto" or float
        Noise variance over signal variance. 0 is plain least squares.
    signal_variance : "auto", float or array of shape (k,)
        In the outputs' units, squared.
    prior : "kernel" or "weights"
        The penalty: WᵀAW or WᵀW.
    variance : "calibrated", "cluster" or "posterior"
        What std and intervals report. Only "calibrated" is fitted to errors on unseen rows.
    refine : "auto" or bool
        Whether to add patches. "auto" keeps them if they lower the held-out error, and adds none
        if `signal_variance` or another `variance` is given.
    max_model_size : str or int
        The model's budget in bytes, which bounds its capacity.
    n_components : "auto", None, int or float
        Principal components of the outputs: a count, or a fraction of the variance.
        "auto" uses them above 64 outputs.
    log : sequence of str, optional
        The inputs and outputs to model on a log scale.
    precision : "auto", "float32", "float64" or "exact"
        The arithmetic of the sums. "auto" takes the cheapest that loses under 1% of accuracy.
    on_missing : "drop" or "raise"
        What to do about rows with NaN or infinity.
    random_state : int
        Seeds the sample, the held-out rows and the centres.

    Attributes
    ----------
    centers_, weights_, kernel_, length_scale_, nugget_
        Of the global network, in the user's units.
    n_rows_, n_dropped_ : int
        Rows used, and rows dropped for NaN or infinity.
    update_report_ : dict
        What the last `update` found and did.
    """

    _access = _Access()

    def __init__(
        self,
        n_centers: int | str = "auto",
        *,
        centers: Any = None,
        kernel: str | Kernel = "auto",
        length_scale: Any = "auto",
        trend: str | Callable[[np.ndarray], np.ndarray] | None = "auto",
        nugget: float | str = "auto",
        signal_variance: Any = "auto",
        prior: str = "kernel",
        variance: str = "calibrated",
        refine: bool | str = "auto",
        max_model_size: str | int = "256MB",
        n_components: int | float | str | None = "auto",
        log: Any = None,
        precision: str = "auto",
        on_missing: str = "drop",
        random_state: Any = 0,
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

    @classmethod
    def cluster_gp(cls, n_centers: int = 50, gamma: float = 0.15, **others: Any) -> Self:
        """The zero-mean GP in cluster space of De Mulder, Molenberghs and Verbeke.

        Its kernel is exp(−gamma·d²), its weights are least squares, and its centres are left where
        k-means put them. Further keywords go to the constructor.
        """
        width = arguments.numbers("gamma", gamma, 1)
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
        """
        from bigemu.engine.checkpoint import Checkpoint
        from bigemu.engine.estimate import check_memory
        from bigemu.engine.updating import recorded, sources

        opener = partial(as_dataset, X, y, sample_weight=sample_weight, groups=groups)
        data, given = sources.between_appends(opener), self._given()
        settings = self._settings_for(data)
        check_memory(data, settings)
        saved = None if checkpoint is None else Checkpoint(checkpoint, data, given)
        with saved or nullcontext():
            self._adopt(recorded.fit(data, settings, saved), given)
        self._access = _Access(sources.options_of(data))
        return self

    def partial_fit(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Add rows. The first call is a fit, and fixes the centres unless it is an exact GP."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight=sample_weight, groups=groups)
        from bigemu.engine.updating import recorded

        fitted = self._fit
        data = as_dataset(X, y, sample_weight=sample_weight, groups=groups, like=fitted.schema)
        self._adopt(recorded.partial_fit(fitted, data, self._fitted_settings()), self._arguments)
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

        `update_report_` then says what was found. A bad batch or a worse candidate raises
        `UpdateRejectedError`, and leaves the emulator as it was. Nothing is saved.

        Parameters
        ----------
        data : optional
            A further source, or the new place of an old one: anything that `open_data` takes or
            returns.
        refit : "auto", "always" or "never"
            Whether to fit afresh. "auto" does when rows were rewritten or removed, when new ones
            lie outside the centres' region, and when more capacity would pay.
        exclude : str or list of str, optional
            Rows to leave out from now on, as "PATH" or "PATH:START-STOP".
        force : bool
            Keep the candidate whatever the gate says.
        checkpoint : path, optional
            A folder in which a refit keeps its progress, as `fit` does.
        storage_options : dict, optional
            For sources that are URLs. By default, those given to `load` or `open_data`.
        """
        from bigemu.engine.checkpoint import Checkpoint
        from bigemu.engine.updating import cycle, sources

        def open_checkpoint(rows: Dataset) -> Checkpoint | None:
            return None if checkpoint is None else Checkpoint(checkpoint, rows, self._arguments)

        options = storage_options or sources.options_of(data) or self._access.options
        with ExitStack() as job:
            self._update(cycle.Request(data, refit, force, exclude, options, open_checkpoint, job))
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        include_noise: bool = True,
    ) -> Any:
        """The mean at X, with its std or its covariance if asked.

        Lazy inputs give lazy results, and a row with NaN or infinity gives NaN. With
        ``include_noise=False`` the spread is that of the function, not of a new run.
        """
        model, schema = self._fit.model, self._fit.schema
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both: the std is its diagonal.")
        if return_cov:
            mean, covariance = draws.covariance(model, as_matrix(X, schema), include_noise)
            return (mean[:, 0], covariance[:, :, 0]) if schema.flat else (mean, covariance)
        if return_std:
            return _apply(partial(model.mean_and_std, noise=include_noise), X, schema, 2)
        return _apply(model.mean, X, schema, 1)[0]

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper bounds that hold a new run with probability `level`."""
        interval = partial(self._fit.model.interval, level=arguments.check_level(level))
        lower, upper = _apply(interval, X, self._fit.schema, 2)
        return lower, upper

    def is_outside(self, X: Any) -> Any:
        """Whether each row lies outside the region that the training rows reach."""
        return _apply(self._fit.model.is_outside, X, self._fit.schema, 1, per="row")[0]

    def gradient(self, X: Any) -> Any:
        """The gradient of the mean: shape (n, p) for 1-D y, else (n, k, p)."""
        return _apply(self._fit.model.gradient, X, self._fit.schema, 1, per="gradient")[0]

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, from_prior: bool = False
    ) -> np.ndarray:
        """Draws of the function, without noise: shape (n, n_samples), or (n, k, n_samples).

        One seed gives the same value at a point whichever other points are asked for. The prior
        can be drawn before a fit, if `kernel` and `length_scale` are given.
        """
        count = arguments.whole_number("n_samples", n_samples)
        seed = arguments.check_seed(random_state)
        if from_prior and not self.__sklearn_is_fitted__():
            return self._draw_unfitted(X, count, seed)
        model, schema = self._fit.model, self._fit.schema
        values = draws.draw(model, as_matrix(X, schema), count, seed, from_prior)
        return values[:, 0] if schema.flat else values

    def save(
        self, path: Any, *, keep: int = 5, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        """Publish this model atomically as the newest of at most `keep` versions at `path`."""
        ModelStore(path, storage_options).publish(
            codec.encode(self._fit, self._arguments), keep=keep
        )

    @property
    def centers_(self) -> np.ndarray:
        return undo_log(self._first.basis.centers.copy(), self._fit.model.coding.log_inputs)

    @property
    def weights_(self) -> np.ndarray:
        r, coding = len(self._first.modes), self._fit.model.coding
        weights = coding.change(self._gather(lambda network: network.weights[:r]))
        return weights[:, 0] if self._fit.schema.flat else weights

    @property
    def kernel_(self) -> str | Kernel:
        kernel = self._first.basis.kernel
        return kernel.name if isinstance(kernel, BuiltIn) else kernel

    @property
    def length_scale_(self) -> np.ndarray:
        scales = self._gather(lambda network: 1 / network.basis.metric.matrix[:, None])
        return self._by_output(scales)

    @property
    def nugget_(self) -> Any:
        return self._by_output(self._gather(lambda network: network.nugget))

    @property
    def n_rows_(self) -> int:
        return self._fit.tally.used

    @property
    def n_dropped_(self) -> int:
        return self._fit.tally.dropped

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
        """scikit-learn's diagram of the arguments until there is a fit to summarise."""
        from bigemu.summary import model_html

        fitted = self.__sklearn_is_fitted__()
        return partial(model_html, self._fit) if fitted else super()._repr_html_

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **html}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _fit(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This Emulator is not fitted yet. Call fit, or use bigemu.load.")
        return self._fitted

    @property
    def _first(self) -> Network:
        return self._fit.model.mixture.networks[0]

    def _given(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    def _settings_for(self, data: Dataset) -> Settings:
        settings = arguments.check_arguments(self._given(), data.schema)
        if settings.every_row and data.n_rows > 20 * settings.exact_rows:
            settings.check_rows(data.n_rows)  # at once, unless masked rows might make room
        return settings

    def _fitted_settings(self) -> Settings:
        """Those that the model was fitted with, whatever `set_params` has done since."""
        settings = arguments.check_arguments(self._arguments, self._fit.schema)
        return replace(settings, seed=self._fit.seed)

    def _adopt(self, fitted: Fitted, given: Mapping[str, Any]) -> None:
        self._fitted, self._arguments = fitted, arguments.by_position(given, fitted.schema)
        self._arguments["random_state"] = fitted.seed
        if hasattr(self, "update_report_"):
            del self.update_report_

    def _update(self, request: "Request") -> None:
        from bigemu.engine.updating import cycle

        try:
            fitted, report = cycle.update(self._fit, self._fitted_settings(), request)
        except cycle.UpdateRejectedError as error:
            self.update_report_ = error.report
            raise
        self._adopt(fitted, self._arguments)
        self.update_report_ = report

    def _gather(self, value: Callable[[Network], np.ndarray]) -> np.ndarray:
        mixture = self._fit.model.mixture
        return mixture.gather([value(network) for network in mixture.networks])

    def _by_output(self, values: np.ndarray) -> Any:
        """From the modelled outputs last, to one entry for each output (or component)."""
        coding = self._fit.model.coding
        values = (coding.fill(values) if coding.components is None else values).T
        return values[0] if self._fit.schema.flat else values

    def _draw_unfitted(self, X: Any, count: int, seed: int) -> np.ndarray:
        kernels = arguments.check_kernels(self.kernel)
        try:
            X = check_array(X, dtype=float, ensure_all_finite=False, ensure_min_samples=0)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"X must be a 2-D array of numbers, one row a point. {error}"
            ) from None
        scales = arguments.check_length_scale(self.length_scale, kernels[0], X.shape[1])
        if len(kernels) > 1 or scales is None or self.prior != "kernel" or self.log is not None:
            raise NotFittedError(
                "Before a fit, the prior is known only if kernel and length_scale are given, with "
                "prior='kernel' and no `log`. Give them, or fit first."
            )
        signal = arguments.numbers("signal_variance", self.signal_variance, 1)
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
    version : int, optional
        An earlier version; by default the current one.
    kernel, trend : optional
        Your own kernel or trend function, if the model was fitted with one: models hold no code.
    storage_options : dict, optional
        For fsspec, when `path` is a URL.
    """
    store = ModelStore(path, storage_options)
    fitted, given = store.load(lambda _, record: codec.decode(record, kernel, trend), version)
    emulator = Emulator(**given)
    emulator._adopt(fitted, given)
    emulator._access = _Access(storage_options)
    return emulator
