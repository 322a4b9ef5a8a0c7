"""What the columns mean. A model keeps the schema it was fitted with."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Schema:
    input_names: tuple[str, ...]  # one per column of X
    output_names: tuple[str, ...]  # one per column of Y
    named: bool  # the input names came from the source, so they are matched at predict
    flat: bool  # y was one-dimensional, so results are
    field: bool  # Y holds the cells of a 2-D array or a field, where a cell may always be NaN

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Schema":
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()})
