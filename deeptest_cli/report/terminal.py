"""Results in words: a sentence to act on, above the numbers to check."""

import shlex
from typing import TYPE_CHECKING

from deeptest_cli.analyses.compare import Finding
from deeptest_cli.errors import some
from deeptest_cli.stats.result import Result
from deeptest_cli.study.grouping import Grouping

from .text import aligned, p_text

if TYPE_CHECKING:
    from deeptest_cli.analyses.power import Evaluation

SHOWN_COLUMNS = 30
DRIVERS = {
    "mean": "a shift of the average along the main directions of variation",
    "subtle": "a small but consistent shift along directions that otherwise vary little",
    "local": "local structure: some samples lie where the other group has few",
    "spread": "spread: one group varies more than the other",
}


def group_prefix(grouping: Grouping) -> str:
    """What goes before the groups' names in a sentence. The halves of a cut name their column already."""
    if grouping.by is None:
        return ""
    return "the groups " if grouping.names[0].startswith(f"{grouping.by} ") else f"the {grouping.by} groups "


def subject(grouping: Grouping) -> str:
    names = grouping.names
    listed = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) <= 4 else some(names, 3)
    return group_prefix(grouping) + listed


def verdict(finding: Finding) -> str:
    result, alpha = finding.result, finding.options.alpha
    p_value = p_text(result.p_value, result.log10_p)
    if float(p_value) <= alpha and not finding.reject:
        p_value = f"{result.p_value:.6g}"
    numbers = f"{'adjusted ' * finding.per_column}p = {p_value}, α = {alpha:g}"
    if caution := finding.overturning:
        remedy = (
            f"with {shlex.join(caution.remedy)} (p = {p_text(caution.p_value or 0)}); see the {caution.code} warning."
        )
        if finding.reject:
            return f"This result is fragile: {subject(finding.grouping)} seem to differ ({numbers}), but not {remedy}"
        return f"This result is fragile: {subject(finding.grouping)} do not seem to differ ({numbers}), but they do {remedy}"
    if finding.per_column:
        count, total = sum(found.reject for found in finding.comparisons), len(finding.comparisons)
        if count:
            return (
                f"The groups differ in {count:,} of {total:,} columns, most clearly in {finding.grouping.by} "
                f"({numbers})."
            )
        return f"No evidence of a difference in any of {total:,} columns (smallest {numbers})."
    if not finding.reject:
        return f"No evidence of a difference between {subject(finding.grouping)} ({numbers})."
    return f"There is evidence that {subject(finding.grouping)} differ ({numbers})."


def null_text(result: Result) -> str:
    if result.permutations is None:
        return result.null
    return f"{result.permutations:,} permutations" + " (p is at its floor)" * result.at_floor


def statistics_rows(finding: Finding) -> list[list[str]]:
    return [
        ["test", "statistic", "p-value", "PCA dimension", "null"],
        *(
            [
                result.stat,
                f"{result.statistic:.5g}",
                p_text(result.p_value, result.log10_p),
                str("-" if result.pca_dim is None else result.pca_dim),
                null_text(result),
            ]
            for result in (finding.result, *finding.others)
        ),
    ]


def comparison_rows(finding: Finding) -> list[list[str]]:
    shown = finding.comparisons
    if finding.per_column and len(shown) > SHOWN_COLUMNS:
        shown = sorted(shown, key=lambda found: found.result.log10_p)[:SHOWN_COLUMNS]
    return [
        [
            "column" if finding.per_column else "pair",
            "n",
            "statistic",
            "p-value",
            f"adjusted ({finding.correction})",
            "differ",
        ],
        *(
            [
                str(found.grouping.by) if finding.per_column else " vs ".join(found.grouping.names),
                " + ".join(map(str, found.grouping.sizes)),
                f"{found.result.statistic:.5g}",
                p_text(found.result.p_value, found.result.log10_p) + " (floor)" * found.result.at_floor,
                p_text(found.p_adjusted, found.log10_adjusted),
                "yes" if found.reject else "no evidence",
            ]
            for found in shown
        ),
    ]


def driver_text(finding: Finding) -> str | None:
    driver = finding.result.driver
    return (
        f"The strongest sign is {DRIVERS[driver]}." if driver and finding.reject and not finding.overturning else None
    )


def _indented(rows: list[list[str]]) -> list[str]:
    return ["", *(f"  {line}" for line in aligned(rows))]


def finding_lines(finding: Finding) -> list[str]:
    grouping = finding.grouping
    lines = [verdict(finding), *filter(None, [driver_text(finding)]), *_indented(statistics_rows(finding))]
    if finding.comparisons:
        rows = comparison_rows(finding)
        lines += _indented(rows)
        if hidden := len(finding.comparisons) + 1 - len(rows):
            lines.append(f"  and {hidden:,} more with larger p-values; --csv prints all")
    sizes = ", ".join(f"{name}: n = {size:,}" for name, size in zip(grouping.names, grouping.sizes, strict=True))
    lines += ["", f"{sizes}; {finding.dim:,} features; seed {finding.options.seed}."]
    if finding.others:
        lines.append(f"The verdict is that of {finding.result.stat}; the other tests are for reference.")
    return lines + finding.notes


def power_lines(evaluation: "Evaluation") -> list[str]:
    def rate(value: float | None, interval: tuple[float, float] | None) -> str:
        return (
            "not measured"
            if value is None or interval is None
            else f"{value:.3f} ({interval[0]:.3f} to {interval[1]:.3f})"
        )

    groups = " against ".join(f"{group['name']} (n = {group['n']:,})" for group in evaluation.groups)
    lines = []
    for stat, size in evaluation.needed.items():
        goal = f"power {evaluation.target:g} at α = {evaluation.alpha:g}"
        lines.append(
            f"{stat} needs about {size:,} samples in each group for {goal}."
            if size
            else f"{stat} does not reach {goal} at any size that this pilot can supply."
        )
    rows = [["test", "size", "type 1 error (95% interval)", "type 2 error (95% interval)", "power"]]
    for row in evaluation.results:
        power = "-" if row.type2 is None else f"{1 - row.type2:.3f}"
        rows.append([row.stat, str(row.size), rate(row.type1, row.type1_ci), rate(row.type2, row.type2_ci), power])
    lines.append(f"{groups}: {evaluation.runs:,} runs at α = {evaluation.alpha:g}; sizes are for each group.")
    return [*lines, *_indented(rows), "", *evaluation.notes]
