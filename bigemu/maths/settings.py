"""An emulator's arguments after checking: None wherever the fit is to choose."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.kernels import Kernel

AUTO_EXACT_ROWS = 2000  # up to here the exact GP is both quick and the best choice
AUTO_CENTERS = 512


@dataclass(frozen=True)
class Settings:
    n_centers: int | None
    every_row: bool  # n_centers="all"
    centers: np.ndarray | None  # in the modelled inputs, so after any logarithm
    kernels: tuple[Kernel, ...]  # the candidates
    length_scale: np.ndarray | None
    trend_degree: int
    trend_function: Callable[[np.ndarray], np.ndarray] | None
    nugget: float | None
    signal_variance: np.ndarray | None
    prior: str
    variance: str
    refine: bool | None
    budget: int  # bytes
    n_components: int | float | str | None
    log_inputs: np.ndarray  # (p,) bool
    log_outputs: np.ndarray  # (k,) bool
    precision: str | None
    drop_missing: bool
    seed: int

    @property
    def exact_rows(self) -> int:
        """The most rows that are solved directly, with a centre on each."""
        affordable = int(np.sqrt(self.budget / 8))
        if self.every_row:
            return affordable
        chosen = self.n_centers is not None or self.centers is not None or self.refine
        return 0 if chosen else min(AUTO_EXACT_ROWS, int(0.9 * affordable))

    def center_count(self, n_rows: int, k: int) -> int:
        """The size of a streamed global network."""
        if self.centers is not None or self.n_centers is not None:
            return self.n_centers or len(self.centers)  # type: ignore[arg-type]
        count = max(1, min(AUTO_CENTERS, n_rows // 4))
        while count > 8 and network_bytes(count, len(self.log_inputs), k) > self.budget / 3:
            count = count * 7 // 8
        return count

    def check_rows(self, n_rows: int) -> None:
        """Refuse a row count that the arguments cannot serve."""
        if self.every_row and n_rows > self.exact_rows:
            raise InputError(
                f"n_centers='all' keeps an n × n matrix. For {n_rows:,} rows the model would take "
                f"{8e-9 * n_rows**2:,.2f} GB and the solve about {8e-8 * n_rows**2:,.1f} GB of "
                f"memory; max_model_size allows {self.exact_rows:,} rows. Use n_centers='auto', "
                "or raise max_model_size."
            )
        if self.centers is None and (self.n_centers or 0) > n_rows:
            raise InputError(
                f"There cannot be more centres than rows: n_centers={self.n_centers} and "
                f"n_samples={n_rows}. Lower n_centers, or leave it 'auto'."
            )


def network_bytes(r: int, p: int, k: int) -> int:
    """What a streamed network stores: a square of modes, a triangle of sums and a few columns."""
    return 8 * (r * r + r * (r + 1) // 2 + r * (p + 2 * k + 4) + p * p)
