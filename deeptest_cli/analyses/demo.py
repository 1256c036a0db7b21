"""`demo`: the whole job on scikit-learn's handwritten digits (Alpaydin and Kaynak 1998, UCI, CC BY 4.0)."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from deeptest_cli.embedding.settings import plan
from deeptest_cli.events import Events
from deeptest_cli.keywords import with_keywords
from deeptest_cli.nets.hub import Unavailable
from deeptest_cli.study.request import Request

from .compare import compare
from .finding import Finding
from .loading import Loader

SIZE = 40
PAIRS = (("threes", "eights"), ("threes", "other-threes"))


def write_digits(folder: Path, seed: int) -> None:
    from sklearn.datasets import load_digits

    digits, rng = load_digits(), np.random.default_rng(seed)
    threes, eights = (rng.permutation(np.flatnonzero(digits.target == digit)) for digit in (3, 8))
    for name, chosen in (
        ("threes", threes[:SIZE]),
        ("other-threes", threes[SIZE : 2 * SIZE]),
        ("eights", eights[:SIZE]),
    ):
        (folder / name).mkdir()
        for index in chosen:
            Image.fromarray(np.round(255 - digits.images[index] * 255 / 16).astype(np.uint8)).save(
                folder / name / f"{index:04}.png"
            )


def run_demo(request: Request, events: Events) -> tuple[str, list[Finding]]:
    """The network that was used, and a finding for each pair."""
    try:
        net = str(plan(request.settings, "image").method.net)
    except Unavailable as error:
        if request.settings.method.net:
            raise
        events.warn(f"Falling back to --net raw (plain pixels): {error.problem}")
        net = "raw"
    request, findings = with_keywords(request, {"net": net}), []
    with tempfile.TemporaryDirectory(prefix="deeptest-") as folder:
        write_digits(Path(folder), request.options.seed)
        for pair in PAIRS:
            load = Loader([Path(folder, name) for name in pair], events).study
            finding = compare(load(request), events, load)
            findings.append(replace(finding, grouping=replace(finding.grouping, names=list(pair))))
    return net, findings
