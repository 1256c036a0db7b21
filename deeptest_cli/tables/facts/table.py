"""A table about files or subjects."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.errors import UserError
from deeptest_cli.tables.grid import read_grid


@dataclass(frozen=True)
class Table:
    path: Path
    columns: dict[str, Array]
    """Text as it stands in the file, so an id such as 007 keeps its zeros."""
    lines: list[int]
    delimiter: str
    notes: tuple[str, ...]


def read_table(path: Path) -> Table:
    grid = read_grid(path)
    header = [" ".join(name.split()) or f"column{place + 1}" for place, name in enumerate(grid.rows[0])]
    if repeated := [name for name, count in Counter(header).items() if count > 1]:
        raise UserError(f"{path} has two columns named {repeated[0]} (line {grid.lines[0]}).", "Rename one.")
    # Tables that were joined end to end repeat their header.
    kept = [place for place, row in enumerate(grid.rows) if row != grid.rows[0]]
    if not kept:
        raise UserError(f"{path} has a header and no rows.", "Add a row for each file or subject.")
    cells = np.array([grid.rows[place] for place in kept], object)
    return Table(
        path,
        dict(zip(header, cells.T, strict=True)),
        [grid.lines[place] for place in kept],
        grid.delimiter,
        grid.notes,
    )
