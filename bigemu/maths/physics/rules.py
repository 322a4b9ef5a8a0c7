"""The physical rules of one model, which every prediction keeps."""

from dataclasses import dataclass

from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.physics.laws import Laws
from bigemu.maths.physics.stepping import Stepping


@dataclass(frozen=True)
class Physics:
    """The user's bounds on the k outputs, any state that they advance, and the laws they obey."""

    bounds: Bounds | None = None
    stepping: Stepping | None = None
    laws: Laws | None = None

    @property
    def is_empty(self) -> bool:
        return self.bounds is None and not self.reads_inputs

    @property
    def reads_inputs(self) -> bool:
        """Whether an output depends on more than its own modelled value."""
        return self.stepping is not None or self.laws is not None
