"""`test`: every comparison of a study, adjusted together, with its warnings."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.checks import leakage
from deeptest_cli.checks.case import Case
from deeptest_cli.checks.registry import enforce, run_checks
from deeptest_cli.errors import UserError, counted, some
from deeptest_cli.events import Events
from deeptest_cli.stats.correction import adjust_log10
from deeptest_cli.stats.engine import run
from deeptest_cli.stats.nulls import TIES, is_lopsided
from deeptest_cli.stats.registry import STATISTICS
from deeptest_cli.stats.result import Caution, InputError, Options, Result
from deeptest_cli.study.grouping import Grouping
from deeptest_cli.study.groups import by_each_column, design_notes, grouping_of, subset
from deeptest_cli.study.pools import pool_of
from deeptest_cli.study.study import Study

from .remedies import Reload, Remedies

MANY = 20  # comparisons, from which each starts with few permutations
CHECKED_COLUMNS = 10  # of those rejected, for confounds


@dataclass(frozen=True)
class Comparison:
    grouping: Grouping
    result: Result
    p_adjusted: float
    log10_adjusted: float
    reject: bool


@dataclass(frozen=True)
class Finding:
    grouping: Grouping
    result: Result
    """The verdict. Over several columns it is the strongest, with its p-value adjusted."""
    others: list[Result]
    comparisons: list[Comparison]
    per_column: bool
    correction: str
    options: Options
    dim: int
    design: list[str]
    """The notes that describe the design."""
    warnings: list[Caution]
    notes: list[str]
    not_features: list[tuple[str, str]]

    @property
    def reject(self) -> bool:
        return rejects(self.result.p_value, self.options.alpha)

    @property
    def overturning(self) -> Caution | None:
        """The first warning whose remedy changes the verdict."""
        tried = (caution for caution in self.warnings if caution.p_value is not None)
        return next(
            (caution for caution in tried if rejects(caution.p_value or 0, self.options.alpha) != self.reject), None
        )


def rejects(p_value: float, alpha: float) -> bool:
    return p_value <= alpha * (1 + TIES)


@dataclass(frozen=True)
class _Tested:
    grouping: Grouping
    result: Result
    rows: Array
    comparisons: list[Comparison]
    """With several columns."""
    warnings: list[Caution]
    notes: list[str]


def _verdict(study: Study, events: Events) -> _Tested:
    """The first statistic's overall test: all that the verdict's p-value depends on."""
    request = study.request
    groupings, warnings = by_each_column(study) if len(study.by) > 1 else ([grouping_of(study)], [])
    used = np.zeros(study.columns.size, bool)
    for grouping in groupings:
        used[grouping.rows] = True
    rows = np.flatnonzero(used)
    notes = leakage.admit(study, rows)
    if len(study.by) < 2:
        return _Tested(
            groupings[0], _run(study, groupings[0], request.stats[0], request.options), rows, [], warnings, notes
        )
    comparisons = _family(study, groupings, events, warnings)
    best = min(comparisons, key=lambda found: (found.log10_adjusted, found.result.log10_p))
    result = replace(best.result, p_value=best.p_adjusted, log10_p=best.log10_adjusted)
    return _Tested(best.grouping, result, rows, comparisons, warnings, notes)


def compare(study: Study, events: Events, reload: Reload) -> Finding:
    """`reload` gives the same sets under another request, for the warnings' remedies."""
    request, tested = study.request, _verdict(study, events)
    top, result, comparisons, options = tested.grouping, tested.result, tested.comparisons, request.options
    suspects: list[Grouping] = []
    if comparisons:
        # The column was chosen for its small p-value, so the reference statistics pay for that choice too.
        level = replace(options, alpha=options.alpha / len(comparisons))
        others = [
            _times(_confirmed(study, top, stat, level, options.alpha), len(comparisons)) for stat in request.stats[1:]
        ]
        ranked = sorted(comparisons, key=lambda found: found.log10_adjusted)
        suspects = [found.grouping for found in ranked if found.reject][:CHECKED_COLUMNS] or [top]
    else:
        others = [_run(study, top, stat, options) for stat in request.stats[1:]]
        if len(top.side_names) > 2:
            pairs = [subset(study, top, list(pair)) for pair in itertools.combinations(range(len(top.names)), 2)]
            comparisons = _family(study, pairs, events, tested.warnings)

    remedies = Remedies(request, reload, lambda other: _verdict(other, events).result.p_value)
    rejected = rejects(result.p_value, options.alpha)

    def changes_verdict(flags: tuple[str, ...]) -> bool:
        return (p_value := remedies.p_value(flags)) is not None and rejects(p_value, options.alpha) != rejected

    results, family = (result, *others), tuple(tested.warnings)
    warnings = run_checks(Case(study, top, tested.rows, results, tuple(suspects), family, rejected, changes_verdict))
    if request.strict:
        enforce(warnings)
    design = [*top.notes, *design_notes(study, top)]
    notes = [*study.notes, *design, *tested.notes, *(note for each in results for note in each.notes)]
    notes += [note for found in comparisons for note in found.result.notes]
    return Finding(
        grouping=top,
        result=result,
        others=others,
        comparisons=comparisons,
        per_column=len(study.by) > 1,
        correction=request.correct,
        options=options,
        dim=study.rows.shape[1],
        design=design,
        warnings=remedies.tried(warnings, top.by),
        notes=list(dict.fromkeys(notes)),
        not_features=study.not_features,
    )


def _run(study: Study, grouping: Grouping, stat: str, options: Options) -> Result:
    try:
        return run(stat, pool_of(study, grouping), grouping.target, options)
    except InputError as error:
        request = study.request
        flags = [
            f"--{flag} {','.join(names)}"
            for flag, names in (("strata", request.strata), ("adjust", request.adjust))
            if names
        ]
        subject = grouping.by or some(grouping.names, 3)
        raise UserError(f"cannot test {subject}{' with ' * bool(flags)}{' '.join(flags)}: {error}") from error


def _confirmed(study: Study, grouping: Grouping, stat: str, options: Options, alpha: float) -> Result:
    """Far in the tail, χ² is too liberal for lopsided groups, so a small p-value is worked out again."""
    result = _run(study, grouping, stat, options)
    if options.null or result.null != "asymptotic" or "permutation" not in STATISTICS[stat].nulls:
        return result
    if result.p_value <= alpha and is_lopsided(np.array(grouping.sizes)):
        result = _run(study, grouping, stat, replace(options, null="permutation"))
        return replace(result, notes=("Small p-values of lopsided groups were confirmed by permutation.",))
    return replace(result, warnings=tuple(found for found in result.warnings if found.code != "lopsided"))


def _times(result: Result, factor: int) -> Result:
    return replace(result, p_value=min(result.p_value * factor, 1), log10_p=min(result.log10_p + math.log10(factor), 0))


def _family(study: Study, groupings: list[Grouping], events: Events, warnings: list[Caution]) -> list[Comparison]:
    count, stat, options = len(groupings), study.request.stats[0], study.request.options
    level = replace(options, alpha=options.alpha / count, screening=count >= MANY and not options.permutations)
    results: dict[int, Result] = {}
    failures: list[UserError] = []
    with events.progress("Comparing", count, "tests") as advance:
        # Groupings of the same rows go one after another, so that they share a pool.
        for index in sorted(range(count), key=lambda index: hash(groupings[index].rows.tobytes())):
            try:
                results[index] = _confirmed(study, groupings[index], stat, level, options.alpha)
            except UserError as error:
                failures.append(error)
            advance()
    if failures and ((count < MANY and len(study.by) > 1) or not results):
        raise min(failures, key=str)
    if failures:
        warnings.append(
            Caution("too-small", f"Left out {counted(len(failures), 'comparison')}: {min(map(str, failures))}")
        )
    kept = sorted(results)
    for code in ("too-small", "lopsided"):
        if found := [
            (groupings[index], caution) for index in kept for caution in results[index].warnings if caution.code == code
        ]:
            names = some(
                (grouping.by if len(study.by) > 1 else " against ".join(grouping.names) for grouping, _ in found),
                3,
            )
            warnings.append(
                Caution(
                    code, f"{counted(len(found), 'comparison')} ({names}): {found[0][1].message}", found[0][1].remedy
                )
            )
    adjusted = adjust_log10(np.array([results[index].log10_p for index in kept]), study.request.correct)
    comparisons = []
    for index, log10_p in zip(kept, adjusted.tolist(), strict=True):
        p_value = max(float(f"{10**log10_p:.14g}"), results[index].p_value)
        result = replace(results[index], warnings=(), null_sample=results[index].null_sample if count < MANY else None)
        comparisons.append(Comparison(groupings[index], result, p_value, log10_p, rejects(p_value, options.alpha)))
    return comparisons
