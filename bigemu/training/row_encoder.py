"""Turn rows as they were read into usable rows, hashed and in the modelled units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bigemu.data.blocks import Rows
from bigemu.data.schema import Schema
from bigemu.errors import InputError
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.readout import Readout
from bigemu.maths.rows.grouping import STEPS, Grouping
from bigemu.maths.rows.reservoir import HashedRows, hash_rows, salted
from bigemu.store.fitted import Fitted


class Hashes(NamedTuple):
    """Two uint64 hashes of each row, neither of which depends on the seed."""

    split_keys: np.ndarray  # of the row's group, or else its inputs; decides what is held out
    content: np.ndarray  # of the whole row; decides what is sampled


@dataclass(frozen=True)
class RowEncoder:
    """A callable that drops a block's unusable rows, and transforms and hashes the rest."""

    schema: Schema
    transform: InputTransform
    coding: Coding
    seed: int
    grouping: Grouping = field(default_factory=Grouping)

    @staticmethod
    def of(fitted: Fitted) -> "RowEncoder":
        return RowEncoder(
            fitted.schema,
            fitted.model.transform,
            fitted.model.coding,
            fitted.decisions.seed,
            fitted.decisions.grouping,
        )

    @property
    def readout(self) -> Readout:
        return Readout(self.transform, self.coding)

    def __call__(self, rows: Rows) -> HashedRows:
        return self.hashed_rows(rows, hashes(rows), self.usable(rows, self.coding.live))

    def among(self, rows: Rows, is_wanted: Callable[[np.ndarray], np.ndarray]) -> HashedRows:
        """Return the usable rows whose ids are wanted, without transforming the others."""
        if self.grouping.needs_order:
            encoded = self(rows)
            return encoded[is_wanted(encoded.ids)]
        hashed = hashes(rows)
        usable = np.arange(len(rows))[self.usable(rows, self.coding.live)]
        wanted = usable[is_wanted(salted(hashed.content[usable], self.seed))]
        return self.hashed_rows(rows, hashed, wanted)

    def usable(self, rows: Rows, live: np.ndarray) -> np.ndarray | slice:
        """Index the rows that are finite in every input and live output, and have weight > 0."""
        tables = [rows.X, rows.Y if live.all() else rows.Y[:, live]]
        if rows.weights is not None:
            if (rows.weights < 0).any():
                raise InputError(
                    f"Row weights cannot be negative; found {np.nanmin(rows.weights):g}. "
                    "Give a row weight 0 to leave it out."
                )
            tables.append(np.where(rows.weights > 0, rows.weights, np.nan)[:, None])
        flawed = [~finite.all(axis=1) for finite in map(np.isfinite, tables) if not finite.all()]
        return np.flatnonzero(~np.any(flawed, axis=0)) if flawed else slice(None)

    def hashed_rows(self, rows: Rows, hashed: Hashes, usable: np.ndarray | slice) -> HashedRows:
        """Return the `usable` rows in the modelled units, with hashes salted by the seed."""
        X = rows.X[usable]
        Y = rows.Y[usable]
        readout = self.readout
        Z = self.transform.checked(X, self.schema.input_names)
        location = readout.transform.checked(readout.levels(X, Y), self.schema.output_names)
        encoded = HashedRows(
            X=Z,
            N=readout.modelled(Z, location),
            weights=np.ones(len(X)) if rows.weights is None else rows.weights[usable],
            split_keys=salted(hashed.split_keys[usable], self.seed),
            ids=salted(hashed.content[usable], self.seed),
            counts=np.ones(len(X), np.int64),
        )
        stepping = self.coding.physics.stepping if self.grouping.kind == STEPS else None
        follows = None if stepping is None else stepping.follows(X, Y)
        return self.grouping.applied(encoded, self.seed, follows)


def hashes(rows: Rows) -> Hashes:
    """Hash every row as it was read, usable or not."""
    of_inputs = hash_rows(rows.X, 0)
    content = of_inputs + hash_rows(rows.Y, 1)
    if rows.weights is not None:  # a weight of one is the same as none
        content += hash_rows(rows.weights[:, None] - 1, 2)
    if rows.groups is None:
        return Hashes(of_inputs, content)
    return Hashes(rows.groups, content + rows.groups)
