"""Radial kernels, each a profile Γ of a distance d that is measured in length scales."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri, fdtri, xlogy

from bigemu.maths.fast import exponentials


class Kernel(ABC):
    """A covariance Γ(d / ℓ). Subclass it to use your own profile, and your own distance.

    Examples
    --------
    >>> import numpy as np
    >>> import bigemu
    >>> class RationalQuadratic(bigemu.Kernel):
    ...     def profile(self, d):
    ...         return 1 / (1 + d**2 / 2)
    >>> emu = bigemu.Emulator(kernel=RationalQuadratic())
    """

    @abstractmethod
    def profile(self, d: np.ndarray) -> np.ndarray:
        """Return the correlation Γ at each scaled distance.

        Parameters
        ----------
        d : ndarray
            Distances, already divided by the length scale.

        Returns
        -------
        ndarray shaped as `d`
            The correlation at each.

        Examples
        --------
        >>> RationalQuadratic().profile(np.array([0.0, 2.0])).round(2)
        array([1.  , 0.33])
        """

    def distance(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Return the distance between every row of `A` and every row of `B`.

        Left as it is, the distance is Euclidean with a length scale per input. An override is
        given rows in the inputs' own units, and has one length scale, in the units of its result.

        Parameters
        ----------
        A, B : ndarray
            Points, one in each row.

        Returns
        -------
        ndarray of shape (len(A), len(B))
            From each row of `A` to each of `B`.

        Examples
        --------
        >>> class CityBlock(RationalQuadratic):
        ...     def distance(self, A, B):
        ...         return np.abs(A[:, None] - B).sum(axis=2)
        >>> CityBlock().distance(np.zeros((1, 2)), np.array([[3.0, 4.0]]))
        array([[7.]])
        """
        return cdist(A, B)

    # The solvers work on u = _stretch · d², which one matrix product gives.
    _stretch = 1.0
    _takes_root = True  # whether Γ needs √u, which magnifies rounding in a u near zero
    # The degree of the polynomial trend that a conditionally positive definite kernel needs. It is
    # −1 for a covariance, which needs none.
    _tail_degree = -1

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        """Overwrite u with Γ, and return it."""
        u[...] = self.profile(np.sqrt(u))
        return u

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        """Return dΓ/d(d²), given u and Γ. At a cusp it is taken as zero."""
        d = np.sqrt(u)
        step = np.minimum(1e-5 * (1 + d), d)
        return _ratio(self.profile(d + step) - self.profile(d - step), 4 * step * d)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class BuiltIn(Kernel):
    """A kernel that users choose by name. It defines `_evaluate`, from which `profile` follows."""

    name: str

    def profile(self, d: np.ndarray) -> np.ndarray:
        u = self._stretch * np.square(np.atleast_1d(d), dtype=float)
        return self._evaluate(u).reshape(np.shape(d))


class Spectral(BuiltIn):
    """A covariance whose spectral density is known, so that whole functions can be drawn."""

    @abstractmethod
    def frequency(self, tail: np.ndarray, p: int) -> np.ndarray:
        """Return the |ω| that a share `tail` of the spectral density exceeds, in p dimensions."""

    def frequency_factors(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Return n random factors on `frequency`, which are one unless Γ is a scale mixture."""
        return np.ones(n)


class Gaussian(Spectral):
    """The Gaussian, or squared exponential, kernel exp(−d²/2)."""

    name = "gaussian"
    _stretch = -0.5
    _takes_root = False

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        return exponentials.gaussian(u)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return -0.5 * gamma

    def frequency(self, tail: np.ndarray, p: int) -> np.ndarray:
        return np.sqrt(chdtri(p, tail))


class Matern(Spectral):
    """A Matérn kernel: a polynomial in a = √(2ν)·d, times exp(−a). `_stretch` is 2ν."""

    def frequency(self, tail: np.ndarray, p: int) -> np.ndarray:
        return np.sqrt(p / fdtri(self._stretch, p, tail))  # |ω|²/p follows F(p, 2ν)


class Matern12(Matern):
    """The Matérn kernel with ν = 1/2, exp(−d)."""

    name = "matern12"

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        return exponentials.matern(u, 0, 0)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return _ratio(-0.5 * gamma, np.sqrt(u))


class Matern32(Matern):
    """The Matérn kernel with ν = 3/2, (1 + a)·exp(−a) for a = √3·d."""

    name = "matern32"
    _stretch = 3.0

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        return exponentials.matern(u, 1, 0)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return -1.5 * gamma / (1 + np.sqrt(u))


class Matern52(Matern):
    """The Matérn kernel with ν = 5/2, (1 + a + a²/3)·exp(−a) for a = √5·d."""

    name = "matern52"
    _stretch = 5.0

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        return exponentials.matern(u, 1, 1 / 3)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        linear = 1 + np.sqrt(u)
        return -2.5 * gamma * linear / (3 * linear + u)


class InverseMultiquadric(Spectral):
    """The inverse multiquadric kernel 1/√(1 + d²), which is a scale mixture of Gaussians."""

    name = "inverse_multiquadric"

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        u += 1
        return np.reciprocal(np.sqrt(u, out=u), out=u)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return -0.5 * gamma**3

    def frequency(self, tail: np.ndarray, p: int) -> np.ndarray:
        return np.sqrt(chdtri(p, tail))

    def frequency_factors(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal(n)  # E exp(−s²d²/2) = (1 + d²)^(−1/2)


# The kernels below are only conditionally positive definite. Their signs are SciPy's, which make
# WᵀAW positive under the side conditions (W is orthogonal to the required polynomials).


class Multiquadric(BuiltIn):
    """The multiquadric kernel −√(1 + d²), which needs a constant trend."""

    name = "multiquadric"
    _tail_degree = 0

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        u += 1
        return np.negative(np.sqrt(u, out=u), out=u)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return 0.5 / gamma


class LinearSpline(BuiltIn):
    """The linear spline kernel −d, which needs a constant trend."""

    name = "linear_spline"
    _tail_degree = 0

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        return np.negative(np.sqrt(u, out=u), out=u)

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return _ratio(np.full_like(u, 0.5), gamma)


class Cubic(BuiltIn):
    """The cubic spline kernel d³, which needs a linear trend."""

    name = "cubic"
    _tail_degree = 1

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        u *= np.sqrt(u)
        return u

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return 1.5 * np.sqrt(u)


class ThinPlate(BuiltIn):
    """The thin-plate spline kernel d²·log d, which needs a linear trend."""

    name = "thin_plate"
    _tail_degree = 1

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        xlogy(u, u, out=u)
        u *= 0.5
        return u

    def _slope(self, u: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        return _ratio(gamma, u) + 0.5


SMOOTH_TO_ROUGH: tuple[Kernel, ...] = (Gaussian(), Matern52(), Matern32(), Matern12())
_OTHERS = (InverseMultiquadric(), Multiquadric(), LinearSpline(), Cubic(), ThinPlate())
KERNELS: dict[str, Kernel] = {k.name: k for k in (*SMOOTH_TO_ROUGH, *_OTHERS)}  # type: ignore[attr-defined]


def is_covariance(kernel: Kernel) -> bool:
    """Return whether the kernel is positive definite, and not just conditionally so."""
    return kernel._tail_degree < 0


def stand_in(kernel: Kernel) -> Kernel:
    """Return the kernel if it is a covariance, or else one of similar smoothness to tune with."""
    if is_covariance(kernel):
        return kernel
    like = {"multiquadric": "inverse_multiquadric", "linear_spline": "matern12"}
    return KERNELS[like.get(kernel_name(kernel), "matern32")]


def has_own_distance(kernel: Kernel) -> bool:
    """Return whether the kernel overrides the Euclidean `distance`."""
    return type(kernel).distance is not Kernel.distance


def kernel_name(kernel: Kernel) -> str:
    return kernel.name if isinstance(kernel, BuiltIn) else type(kernel).__name__


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a / b, with zero where b is zero."""
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)
