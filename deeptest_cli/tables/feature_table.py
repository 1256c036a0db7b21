"""Features in a CSV, TSV or XLSX file. A header, an index or a label read as data would fake a difference."""

import re

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.errors import UserError, some
from deeptest_cli.store.feature_set import FeatureSet

from .grid import Grid
from .numbers import Ambiguous, decimal_mark, parse

_ID_NAME = re.compile(r"|unnamed: ?0|index|idx|row|name|file|file_?name|path|(.*[_ .])?ids?", re.IGNORECASE)
_LABEL_NAME = re.compile(r"labels?|class|group|target|condition|subject|participant|sample|batch|site", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)


def features_of_grid(name: str, grid: Grid) -> FeatureSet:
    try:
        mark = decimal_mark(
            (cell for row in grid.rows for cell in row if "," in cell or grid.delimiter != ","),
            grid.delimiter,
        )
    except Ambiguous as error:
        raise UserError(
            f"{name}: the comma in {error} could mark decimals or thousands.",
            "Save the numbers with decimal points.",
        ) from error
    headed = _has_header(grid, mark)
    rows, lines = grid.rows[headed:], grid.lines[headed:]
    if not rows:
        raise UserError(f"{name} has a header and no rows.", "Save the features under it.")
    names = grid.rows[0] if headed else [f"column {place + 1}" for place in range(len(rows[0]))]

    features: list[tuple[str, Array]] = []
    text: dict[str, Array] = {}
    for place, (title, cells) in enumerate(zip(names, zip(*rows, strict=True), strict=True)):
        values = _numbers(cells, mark)
        unreadable = [row for row, value in enumerate(values) if value is None]
        counts_rows = place == 0 and len(names) > 1 and len(rows) > 5 and _is_count(cells)
        if counts_rows or _ID_NAME.fullmatch(title) or _LABEL_NAME.fullmatch(title) or _is_text(cells, unreadable):
            text[title or "index"] = np.array(cells, object)
            continue
        if bad := unreadable or np.flatnonzero(~np.isfinite(np.array(values))).tolist():
            raise UserError(
                f"{name}, line {lines[bad[0]]} (row {bad[0]}, counting from 0): {title} holds "
                f"{repr(cells[bad[0]]) if cells[bad[0]] else 'nothing'}, not a finite number.",
                "Correct or remove that row.",
            )
        features.append((title, np.asarray(values, float)))
    if not features:
        raise UserError(f"{name} has no column of numbers.", "A table about the files goes after --table.")

    id_name = next((title for title in text if len(set(text[title])) == len(rows) and title != "index"), None)
    ids = text.get(id_name or "index")
    if summary := next((cells[-1] for cells in text.values() if _SUMMARY.fullmatch(cells[-1])), None):
        raise UserError(
            f"{name}, line {lines[-1]}: '{summary}' looks like a summary, not a sample.", "Remove that row."
        )
    notes = grid.notes + ((f"{name}: these columns are not features: {some(text)}.",) if text else ())
    return FeatureSet(
        name,
        np.column_stack([values for _, values in features]),
        None if ids is None else lambda: ids,
        text,
        column_names=tuple(title for title, _ in features) if headed else (),
        notes=notes,
    )


def _numbers(cells: tuple[str, ...], mark: str) -> list[float | None]:
    if mark == "." and "_" not in "".join(cells):
        try:
            return list(map(float, cells))
        except ValueError:
            pass
    return [parse(cell, mark) for cell in cells]


def _is_text(cells: tuple[str, ...], unreadable: list[int]) -> bool:
    """Names or labels, as opposed to numbers with a typing error, a unit or a per cent sign."""
    number_like = sum(bool(re.fullmatch(r"[-+($€£]*[\d.,]+ ?(%|\)|[a-zµ€]{1,2})?", cells[row])) for row in unreadable)
    return len(unreadable) - number_like > len(cells) / 2


def _is_count(cells: tuple[str, ...] | list[str]) -> bool:
    """0, 1, 2, ... or 1, 2, 3, ..."""
    return cells[0] in ("0", "1") and list(cells) == [str(int(cells[0]) + step) for step in range(len(cells))]


def _has_header(grid: Grid, mark: str) -> bool:
    first = grid.rows[0]
    below = grid.rows[1] if len(grid.rows) > 1 else ["0"] * len(first)
    numeric = [place for place, cell in enumerate(below) if parse(cell, mark) is not None]
    words = [place for place in numeric if parse(first[place], mark) is None]
    if len(words) > len(numeric) / 2 or not numeric or any(_ID_NAME.fullmatch(first[place]) for place in words):
        return True
    # pandas names unnamed columns 0, 1, 2, ...
    numbered = [first[place] for place in numeric if first[place] and place not in words]
    integers = all(row[place].isdigit() for row in grid.rows[1:20] for place in numeric)
    return bool(numbered) and _is_count(numbered) and (not integers or not first[0] or len(numbered) > 4)
