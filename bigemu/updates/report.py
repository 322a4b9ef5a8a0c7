"""The report of an update, and the error that is raised when one is turned down."""

from dataclasses import asdict, dataclass, field
from typing import Any

from bigemu.errors import InputError

# The most new or moved batches that a report names. More make it more complete, and larger.
_MOST_NAMED = 100


@dataclass
class Report:
    """What an update found and did.

    Users' monitoring relies on these field names, which docs/updates.md describes.
    """

    status: str = "unchanged"  # or "recorded", "updated", "refitted", "rejected"
    n_rows: int = 0
    n_new_rows: int = 0
    n_excluded_rows: int = 0
    new: list[str] = field(default_factory=list)
    moved: list[str] = field(default_factory=list)
    drift: dict[str, Any] | None = None
    refit_reasons: list[str] = field(default_factory=list)
    gate: dict[str, Any] | None = None
    objection: str | None = None
    suspect: list[str] = field(default_factory=list)

    def facts(self) -> dict[str, Any]:
        return asdict(self) | {"new": self.new[:_MOST_NAMED], "moved": self.moved[:_MOST_NAMED]}


class UpdateRejectedError(InputError):
    """An update was turned down, and the model is as it was. `report` has the figures."""

    def __init__(self, message: str, report: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.report = report or {}
