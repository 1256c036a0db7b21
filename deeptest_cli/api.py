"""The whole job as Python functions. The commands call these too."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deeptest_cli.errors import Refusal, UserError
from deeptest_cli.events import Events, PythonWarnings
from deeptest_cli.keywords import with_keywords

if TYPE_CHECKING:
    from deeptest_cli.report.results import Screen, Verdict

Names = str | Sequence[str] | None
Place = str | os.PathLike[str]


@contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise Refusal(error.problem, error.fix, error.items) from error.__cause__


def embed(
    *inputs: Place | Sequence[Place],
    output: Place | None = None,
    net: str | None = None,
    overwrite: bool = False,
    shard: str | None = None,
    events: Events | None = None,
    **flags: Any,
) -> Path:
    """Turn images, recordings or scans into a file of features, as `deeptest embed` does.

    Parameters
    ----------
    *inputs : path or list of paths
        Folders or files. A feature file is mapped through an `mlp` model given as `net`.
    output : path, optional
        The file to write. By default the folder's name plus `.h5`, in the current folder.
    net : str, optional
        The network. The default follows the kind of data.
    overwrite : bool
        Replace a file that the same call did not write.
    shard : str, optional
        "I/N": embed one part of N, for `deeptest merge`.
    events : Events, optional
        Receives progress, notes and warnings. By default warnings go to Python's `warnings`.
    **flags
        Any other flag of the command, with `_` for `-`, such as `precision="bf16"` or `skip_bad=True`.

    Returns
    -------
    pathlib.Path
        The embedding file.

    Raises
    ------
    ValueError
        With the cause and the fix, for input that cannot be embedded.

    Examples
    --------
    >>> path = embed("photos/", output="photos.h5", net="resnet152")
    """
    from deeptest_cli.analyses.embed import embed_inputs
    from deeptest_cli.embedding.settings import Settings

    paths = [path for each in inputs for path in ([each] if isinstance(each, str | os.PathLike) else each)]
    with _as_value_errors():
        settings = with_keywords(Settings(), {"net": net, **flags})
        target = None if output is None else Path(output)
        return embed_inputs(
            list(map(Path, paths)), target, settings, events or PythonWarnings(), overwrite, shard
        ).output


def compare(
    *sets: Any,
    by: Names = None,
    trend: Names = None,
    margin: float | None = None,
    table: Any = None,
    unit: str | None = None,
    strata: Names = None,
    adjust: Names = None,
    stat: Names = None,
    events: Events | None = None,
    **flags: Any,
) -> "Verdict":
    """Test whether sets, or groups within one set, come from the same distribution, as `deeptest test` does.

    Parameters
    ----------
    *sets : path, array or DataFrame
        Folders, embedding files, feature files, or rows in memory.
    by : str or list of str, optional
        The column that splits the rows into groups. Several give a test each.
    trend : str or list of str, optional
        In place of `by`: a column of numbers that the features may change with.
    margin : float, optional
        Also test whether the means are closer than this many standard deviations.
    table : path or DataFrame, optional
        Facts about the files or subjects, joined by id.
    unit : str, optional
        The column whose rows belong together, such as a subject or a well.
    strata, adjust : str or list of str, optional
        Columns to compare within, and covariates to remove.
    stat : str or list of str, optional
        The statistics; the first gives the verdict. By default fused, dmmd and dfda.
    events : Events, optional
        Receives progress, notes and warnings. By default warnings go to Python's `warnings`.
    **flags
        Any other flag of the command, with `_` for `-`, such as `alpha=0.01` or `paired=True`.

    Returns
    -------
    Verdict
        Prints as the command's text. `to_dict()` is the command's JSON, and its keys are attributes.

    Raises
    ------
    ValueError
        With the cause and the fix, for input that cannot be tested.

    Examples
    --------
    >>> found = compare(frame, by="genotype", unit="well")
    >>> found.p_value, found.warnings
    """
    from deeptest_cli.analyses import compare as comparing
    from deeptest_cli.analyses.loading import Loader
    from deeptest_cli.report.results import Verdict
    from deeptest_cli.study.request import Request

    events = events or PythonWarnings()
    keywords = {"by": by, "trend": trend, "margin": margin, "table": table, "unit": unit, "strata": strata}
    keywords |= {"adjust": adjust, "stat": stat, **flags}
    with _as_value_errors():
        load = Loader(sets, events).study
        finding = comparing.compare(load(with_keywords(Request(), keywords)), events, load)
    events.cautions(finding.warnings)
    return Verdict(finding)


def screen(
    *sets: Any,
    by: Names = None,
    control: Any = None,
    strata: Names = None,
    unit: str | None = None,
    position: str | None = None,
    table: Any = None,
    events: Events | None = None,
    **flags: Any,
) -> "Screen":
    """Test each treatment against the controls, as `deeptest screen` does.

    Parameters
    ----------
    *sets : path, array or DataFrame
        Profiles, single cells, folders or embedding files.
    by : str or list of str, optional
        The treatment's column; several are joined, as for compound and dose. By default each set is a treatment.
    control : str or list of str
        The controls: a value of `by`, or "COLUMN=VALUE".
    strata : str or list of str, optional
        The plate. A treatment is compared with the controls of its own strata.
    unit : str, optional
        The column whose rows are averaged, such as the well of single cells.
    position : str, optional
        The column of wells, by which sham treatments are laid out. By default it is found by its name.
    table : path or DataFrame, optional
        Facts about the rows, such as a plate map.
    events : Events, optional
        Receives progress, notes and warnings. By default warnings go to Python's `warnings`.
    **flags
        Any other flag of the command, with `_` for `-`, such as `alpha=0.1` or `scale="z"`.

    Returns
    -------
    Screen
        Prints as the command's text. `to_dict()` is the command's JSON, and its keys are attributes.

    Raises
    ------
    ValueError
        With the cause and the fix, for input that cannot be screened.

    Examples
    --------
    >>> found = screen(frame, by="compound", control="DMSO", strata="plate")
    >>> found.hits, found.treatments[0]
    """
    from deeptest_cli.analyses import screen as screening
    from deeptest_cli.analyses.loading import Loader
    from deeptest_cli.report.results import Screen
    from deeptest_cli.study.request import ScreenRequest

    events = events or PythonWarnings()
    keywords = {"by": by, "control": control, "strata": strata, "unit": unit, "position": position, "table": table}
    with _as_value_errors():
        if control is None or control == []:
            raise UserError("a screen needs its controls.", "Name them with --control VALUE or --control COLUMN=VALUE.")
        load = Loader(sets, events).study
        found = screening.screen(load(with_keywords(ScreenRequest(), keywords | flags)), events, load)
    events.cautions(found.warnings)
    return Screen(found)
