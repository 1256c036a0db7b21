"""`deeptest test`."""

import typer

from deeptest_cli.report.text import csv_text, json_text

from .console import Console, show, show_lines
from .flags.common import (
    Csv,
    ExitCode,
    Json,
    Quiet,
    Sets,
    keywords,
    one_format,
)
from .flags.network import NetworkFlags
from .flags.reading import RowFlags
from .flags.study import Correct, StatFlags, StudyFlags
from .flags.tables import RoleFlags


def test(
    sets: Sets,
    design: StudyFlags,
    statistic: StatFlags,
    roles: RoleFlags,
    reading: RowFlags,
    network: NetworkFlags,
    correct: Correct = "holm",
    exit_code: ExitCode = False,
    json: Json = False,
    csv: Csv = False,
    quiet: Quiet = False,
) -> None:
    """Test whether sets, or groups within one set, come from the same distribution.

    Example: deeptest test boeing737.h5 boeing747.h5 --stat dfda

    Example: deeptest test scans.h5 --table participants.tsv --by diagnosis --adjust age --strata site
    """
    from deeptest_cli import api
    from deeptest_cli.report import documents, terminal

    one_format(json, csv)
    console = Console(quiet)
    with console.warnings_last():
        finding = api.compare(
            *sets, events=console, correct=correct, **keywords(design, statistic, roles, reading, network)
        ).finding
        if json:
            show(json_text(documents.finding_document(finding)))
        elif csv:
            show(csv_text(documents.finding_table(finding)))
            for note in finding.notes:
                console.note(note)
        else:
            show_lines(terminal.finding_lines(finding))
    if exit_code and finding.reject:
        raise typer.Exit(1)
