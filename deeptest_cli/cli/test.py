"""`deeptest test`."""

import typer

from deeptest_cli.report.text import csv_text, json_text

from .console import Console, show, show_lines
from .flags import Correct, Csv, EmbedFlags, ExitCode, Json, Quiet, Sets, StatFlags, StudyFlags, one_format


def test(
    sets: Sets,
    statistic: StatFlags,
    design: StudyFlags,
    data: EmbedFlags,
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
    from deeptest_cli.report import documents, terminal
    from deeptest_cli.study.compare import compare
    from deeptest_cli.study.study import Study

    one_format(json, csv)
    console, stats, options = Console(quiet), statistic.stats(), statistic.options(data.seed)
    finding = compare(Study(design.request(sets, data), console), stats, options, correct, console)
    if json:
        show(json_text(documents.finding_document(finding)))
    elif csv:
        show(csv_text(documents.finding_table(finding)))
        for note in finding.notes:
            console.note(note)
    else:
        show_lines(terminal.finding_lines(finding))
    console.cautions(finding.warnings)
    if exit_code and finding.reject:
        raise typer.Exit(1)
