"""`deeptest explain`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from deeptest_cli.errors import UserError
from deeptest_cli.keywords import with_keywords
from deeptest_cli.report.text import csv_text, json_text

from .console import Console, show, show_lines
from .flags.common import (
    Csv,
    ExitCode,
    Json,
    Overwrite,
    Quiet,
    Sets,
    flag,
    keywords,
    one_format,
)
from .flags.network import NetworkFlags
from .flags.reading import RowFlags
from .flags.study import Correct, StatFlags, StudyFlags
from .flags.tables import RoleFlags


def explain(
    sets: Sets,
    design: StudyFlags,
    statistic: StatFlags,
    roles: RoleFlags,
    reading: RowFlags,
    network: NetworkFlags,
    output: Annotated[Path, flag("Default: report.html.", "--output", "-o", metavar="FILE")] = Path("report.html"),
    scores: Annotated[Path | None, flag("Write each row's held-out score as CSV.", metavar="FILE")] = None,
    root: Annotated[list[Path] | None, flag("Where the source files are now; repeatable.", metavar="DIR")] = None,
    no_media: Annotated[bool, flag("Put no image, sound or scan in the page.", "--no-media")] = False,
    no_heatmaps: Annotated[bool, flag("Skip the heat maps, which run the network again.", "--no-heatmaps")] = False,
    correct: Correct = "holm",
    exit_code: ExitCode = False,
    overwrite: Overwrite = False,
    json: Json = False,
    csv: Csv = False,
    quiet: Quiet = False,
) -> None:
    """Test, then show how large the difference is and what it looks like, in one HTML page.

    Example: deeptest explain a.h5 b.h5 -o report.html
    """
    from deeptest_cli.analyses import explain as explaining
    from deeptest_cli.analyses.compare import compare
    from deeptest_cli.analyses.examples import gallery
    from deeptest_cli.analyses.loading import Loader
    from deeptest_cli.report import documents, methods, page, terminal
    from deeptest_cli.store.atomic import check_target, marked_with, write_text
    from deeptest_cli.study.request import Request

    one_format(json, csv)
    check_target(output, marked_with(page.MARKER), overwrite)
    if scores:
        if scores.resolve() == output.resolve():
            raise UserError(f"{scores} is named as both the report and the scores.", "Give each its own name.")
        check_target(scores, marked_with(",".join(documents.SCORE_COLUMNS).encode()), overwrite)
    if absent := [folder for folder in root or () if not folder.is_dir()]:
        raise UserError(f"--root {absent[0]} is not a folder.", "Check the path.")
    console = Console(quiet)
    load = Loader(sets, console).study
    study = load(with_keywords(Request(), keywords(design, statistic, roles, reading, network) | {"correct": correct}))
    finding = compare(study, console, load)
    found = explaining.explain(study, finding)
    examples = gallery(study, found, root or (), console, media=not no_media, heat=not no_heatmaps)
    paragraph = methods.paragraph(study, finding, found)
    command = shlex.join(["deeptest", *sys.argv[1:]])
    write_text(output, page.render(finding, found, examples, explaining.shuffled(study, finding), paragraph, command))
    if scores:
        write_text(scores, csv_text(documents.score_table(study, found)))

    if json:
        show(
            json_text(
                {
                    **documents.explanation_document(finding, found, examples),
                    "methods": paragraph,
                    "report": output,
                }
            )
        )
    elif csv:
        show(csv_text(documents.finding_table(finding)))
    else:
        low, high = found.effect.interval
        effect = f"AUC {found.effect.auc:.2f} (95% interval {low:.2f} to {high:.2f})."
        show_lines([*terminal.finding_lines(finding), effect, f"The report is in {output}"])
    console.cautions(finding.warnings)
    for note in examples.notes:
        console.warn(note)
    if exit_code and finding.reject:
        raise typer.Exit(1)
