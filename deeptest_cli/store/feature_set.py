"""A set of feature rows, wherever it came from."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.errors import UserError
from deeptest_cli.stats.sample.rows import Rows, first_bad_row


class LazyColumns(Mapping[str, Array]):
    """Columns that are read or worked out on first use. Millions of ids cost nothing until they are needed."""

    def __init__(self, makers: Mapping[str, Callable[[], Array]]) -> None:
        self._makers = dict(makers)
        self._made: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


@dataclass(frozen=True)
class FeatureSet:
    name: str
    """As the user typed it."""
    features: Rows
    read_ids: Callable[[], Array] | None = None
    meta: Mapping[str, Array] = field(default_factory=dict)
    """One value for each row: float, with NaN for none, or text."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """An embedding file's attributes, decoded. Empty for features made elsewhere."""
    column_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    views: Mapping[str, Rows] = field(default_factory=dict)
    """Other features of the same rows, by name."""
    not_features: tuple[tuple[str, str], ...] = ()
    """The columns of a table that were set aside, each with the reason."""

    @property
    def size(self) -> int:
        return self.features.shape[0]

    @property
    def dim(self) -> int:
        return self.features.shape[1]

    @property
    def recipe(self) -> dict[str, Any] | None:
        return self.attributes.get("recipe")

    @property
    def windowed(self) -> bool:
        """Whether several rows can come from one recording."""
        return bool(self.attributes.get("windowed"))

    @cached_property
    def ids(self) -> Array:
        """The rows' ids, or their numbers from 0 where the file has none."""
        return self.read_ids() if self.read_ids else np.arange(self.size).astype(str).astype(object)

    @property
    def files(self) -> Array:
        files = self.meta.get("file")
        return self.ids if files is None else files

    def check_finite(self) -> None:
        row = first_bad_row(self.features)
        if row is not None:
            where = f"row {row} (counting from 0)" + (f", id {self.ids[row]}" if self.read_ids else "")
            raise UserError(f"{self.name} holds a NaN or an infinity in {where}.", "Remove or recompute that row.")


def row_hashes(block: Array) -> list[str]:
    """What identifies rows of features whatever file they are in."""
    return [hashlib.sha256(row.tobytes()).hexdigest() for row in np.asarray(block, "<f4")]
