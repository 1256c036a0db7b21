"""A screen as text, JSON and CSV."""

from typing import Any

from deeptest_cli.analyses.finding import rejects
from deeptest_cli.analyses.screen import Screening, Treatment
from deeptest_cli.errors import counted

from .documents import EFFECT_COLUMNS, effect_cells, effect_document, warning_document
from .sentences import d_text
from .text import aligned, p_text

SHOWN = 10
CORRECTIONS = {
    "bh": "at a false discovery rate of",
    "holm": "by Holm's correction, at",
    "bonferroni": "by Bonferroni's correction, at",
}
_COLUMNS = ("name", "n", "p_value", "p_adjusted", "p_sham", "hit")


def _treatment(treatment: Treatment) -> dict[str, Any]:
    rank = treatment.rank
    return {
        "name": treatment.name,
        "n": len(treatment.wells),
        "p_value": rank.p_value,
        "p_adjusted": treatment.p_adjusted,
        "p_sham": treatment.p_sham,
        "hit": treatment.hit,
        "effect": effect_document(treatment.effect) if treatment.effect else dict.fromkeys(("r2", "d", "d_ci")),
        "statistic": rank.statistic,
        "permutations": rank.permutations,
        "at_floor": rank.at_floor,
    }


def document(found: Screening) -> dict[str, Any]:
    request = found.study.request
    return {
        "hits": len(found.hits),
        "fragile": found.doubt is not None,
        "sham": {"runs": len(found.sham_ranks), "rate": found.sham_rate, "placed": found.shams.placed},
        "stat": request.stats[0],
        "alpha": request.options.alpha,
        "correction": request.correct,
        "seed": request.options.seed,
        "scale": request.scale,
        "view": request.view,
        "by": found.grouping.by,
        "position": found.plates and found.plates.column,
        "controls": len(found.wells.controls),
        "dim": found.wells.features.shape[1],
        "warnings": list(map(warning_document, found.warnings)),
        "notes": found.notes,
        "not_features": [{"column": column, "reason": reason} for column, reason in found.study.not_features],
        "untested": list(map(vars, found.untested)),
        "treatments": list(map(_treatment, found.treatments)),
    }


def table(found: Screening) -> list[list[Any]]:
    tested = [
        [*(entry[key] for key in _COLUMNS), *effect_cells(entry["effect"]), None]
        for entry in map(_treatment, found.treatments)
    ]
    untested = [[each.name, each.n, None, None, None, False, *[None] * 4, each.reason] for each in found.untested]
    return [[*_COLUMNS, *EFFECT_COLUMNS, "reason"], *tested, *untested]


def verdict(found: Screening) -> str:
    request, hits, total = found.study.request, len(found.hits), counted(len(found.treatments), "treatment")
    level = f"{CORRECTIONS[request.correct]} {request.options.alpha * 100:g}%"
    if found.doubt:
        return (
            f"This result is fragile: {hits:,} of {total} seem to differ from the controls {level}, but {found.doubt}."
        )
    if not hits:
        return f"No evidence that any of {total} differs from the controls, {level}."
    return f"{hits:,} of {total} {'differs' if hits == 1 else 'differ'} from the controls, {level}."


def sham_text(found: Screening) -> list[str]:
    if found.sham_rate is None:
        return []
    alpha = found.study.request.options.alpha
    beyond = sum(each.hit and rejects(each.p_sham or 1, alpha) for each in found.treatments)
    shams = counted(len(found.sham_ranks), "sham treatment")
    text = f"{found.sham_rate:.0%} of {shams} have p ≤ {alpha:g}, where chance gives {alpha * 100:g}%."
    return [text + f" Of the hits, {beyond:,} also stand out from the shams (p_sham ≤ {alpha:g})." * bool(found.hits)]


def rows(treatments: list[Treatment]) -> list[list[str]]:
    return [
        ["treatment", "n", "d (95% interval)", "p-value", "adjusted", "p_sham", "hit"],
        *(
            [
                each.name,
                str(len(each.wells)),
                d_text(each.effect) if each.effect else "-",
                p_text(each.rank.p_value) + " (floor)" * each.rank.at_floor,
                p_text(each.p_adjusted),
                "-" if each.p_sham is None else p_text(each.p_sham),
                "yes" if each.hit else "no",
            ]
            for each in treatments
        ),
    ]


def summary(found: Screening) -> str:
    request, controls = found.study.request, counted(len(found.wells.controls), "control")
    dim = found.wells.features.shape[1]
    return f"{controls}; {dim:,} features; statistic {request.stats[0]}; seed {request.options.seed}."


def lines(found: Screening) -> list[str]:
    hidden = len(found.treatments) - SHOWN
    more = [f"  and {hidden:,} more; --csv prints all"] if hidden > 0 else []
    shown = [f"  {line}" for line in aligned(rows(found.treatments[:SHOWN]))]
    return [verdict(found), *sham_text(found), "", *shown, *more, "", summary(found), *found.notes]
