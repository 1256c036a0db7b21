"""`deeptest info`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from deeptest_cli.errors import some
from deeptest_cli.report.text import aligned, json_text

from .console import show, show_lines
from .flags.common import (
    Json,
    Quiet,
)


def info(
    file: Annotated[
        str, typer.Argument(help="An embedding, feature or model file.", metavar="FILE", show_default=False)
    ],
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Describe a file: its rows, its recipe, or how its model was trained.

    Example: deeptest info boeing737.h5
    """
    from deeptest_cli.analyses.info import summarise

    summary = summarise(file)
    if json:
        show(json_text(summary))
    else:
        show_lines(aligned(_rows(summary)))


def _rows(entries: dict[str, Any], indent: str = "") -> Iterator[tuple[str, str]]:
    for key, value in entries.items():
        if value is None or value in ([], {}, ()) or key in ("spec", "source"):
            continue
        if key == "history":
            yield f"{indent}epochs", str(len(value))
        elif key == "skipped":
            yield key, some(f"{entry['id']} ({entry['reason']})" for entry in value)
        elif isinstance(value, dict):
            yield indent + key, ""
            yield from _rows(value, indent + "  ")
        else:
            yield indent + key, some(value, 8) if isinstance(value, list | tuple) else str(value)
