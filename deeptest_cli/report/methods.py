"""A methods paragraph, ready to paste into a paper."""

from typing import Any

from deeptest_cli import __version__
from deeptest_cli.analyses.explain import Explanation
from deeptest_cli.analyses.finding import Finding
from deeptest_cli.stats.registry import STATISTICS
from deeptest_cli.study.study import Study

from .sentences import group_prefix, size_text
from .text import p_text

CITATION = (
    "M. Kirchler, S. Khorasani, M. Kloft and C. Lippert (2020). Two-sample Testing Using Deep Learning. "
    "Proceedings of the 23rd International Conference on Artificial Intelligence and Statistics (AISTATS)."
)


def _preprocessing(steps: dict[str, Any]) -> str:
    size, form = steps.get("size"), steps["input"]
    if form in ("image", "grey"):
        grey = " and made grey" if form == "grey" else " and normalised"
        cut = {"each": "taken plane by plane, ", None: ""}.get(
            steps.get("stack"), f"reduced over z and time ({steps.get('stack')}), "
        )
        cut += f"cut into tiles of {steps['tiles']} pixels, " if steps.get("tiles") else ""
        cut += "split into their channels, " if steps.get("channels") == "each" else ""
        return f"Images were {cut}resized to {size} × {size} pixels{grey} (intensity rule: {steps['intensity']})"
    if form in ("slices", "grid"):
        cut = "cut into three slices along each axis" if form == "slices" else f"resampled to {size}³ voxels"
        millimetres = f" of {steps['voxel_size']:g} mm" if steps.get("voxel_size") else ""
        return f"Scans were turned to RAS, scaled (intensity rule: {steps['intensity']}) and {cut}{millimetres}"
    if form == "features":
        return "Existing features were standardised"
    text = (
        f"Recordings were mixed to mono, {'amplitude-modulated' if steps['am'] else 'resampled'} at {steps['rate']:,} "
        "Hz"
    )
    text += f", cut into windows of {steps['window'] / steps['rate']:.3g} s" if steps["window"] else ""
    return text + (f", given Gaussian noise of SD {steps['noise']:g}" if steps["noise"] else "")


def _features(study: Study, dim: int) -> str:
    recipe = study.sets[0].recipe
    if recipe is None or "preprocessing" not in recipe:
        return f"Each sample was described by {dim:,} features, used as given."
    start = _preprocessing(recipe["preprocessing"])
    if recipe["net"] == "raw":
        return f"{start}; their {dim:,} values served as features, with no network."
    return (
        f"{start}, and passed through the network {recipe['net']} (weights SHA-256 {recipe['weights'][:12]}, "
        f"{recipe['precision']}), whose last hidden layer gave {dim:,} features after tanh."
    )


def paragraph(study: Study, finding: Finding, found: Explanation) -> str:
    result, grouping, effect = finding.result, finding.grouping, found.effect
    groups = " and ".join(f"{group['name']} (n = {group['n']:,})" for group in grouping.groups)
    did = f"compared {group_prefix(grouping)}" if grouping.numbers is None else "tested for a trend in the ranks of "
    size = size_text(finding)
    null = (
        f"{result.permutations:,} permutations of the labels"
        if result.permutations
        else "its asymptotic null distribution"
    )
    components = f" on {result.pca_dim} principal components" if result.pca_dim else ""
    floor = ", the smallest value these permutations can give" * result.at_floor
    sentences = [
        _features(study, finding.dim),
        f"We {did}{groups} in deeptest {__version__}, which builds on Kirchler et al. "
        f"(2020), using the {STATISTICS[result.stat].title}{components} against {null} "
        f"(seed {finding.options.seed}, α = {finding.options.alpha:g}).",
        *finding.design,
        f"P-values of the {len(finding.comparisons):,} comparisons were adjusted ({finding.correction})."
        * bool(finding.comparisons),
        f"The statistic was {result.statistic:.5g}, with p = {p_text(result.p_value, result.log10_p)}{floor}.",
        f"{size[:1].upper()}{size[1:]}.",
        f"The verdict rests on {'both views' if finding.view == 'both' else 'the texture view'} of the network."
        * (finding.view != "content"),
        *(f"Caution ({caution.code}): {caution.advice}" for caution in filter(None, [finding.overturning])),
        f"A ridge-regularised linear discriminant separated {' from '.join(found.grouping.side_names)} with a "
        "cross-validated "
        f"AUC of {effect.auc:.2f} (95% interval {effect.interval[0]:.2f} to {effect.interval[1]:.2f}).",
    ]
    return " ".join(filter(None, sentences))
