"""What every benchmark needs: running the real command, and printing a table for the docs."""

import itertools
import json
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import h5py

OUT = Path(__file__).parent / "out"
DEEPTEST = [sys.executable, "-m", "deeptest_cli"]
FASTER = {"fp32": [], "int8": ["--precision", "int8"], "int8 at 154 pixels": ["--precision", "int8", "--size", "154"]}
NETS = {"DINOv2": "dinov2-small", "ResNet-50": "timm:resnet50.a1_in1k", "raw pixels": "raw"}


def out(*parts: str) -> Path:
    """A path under benchmarks/out, whose folder exists."""
    path = OUT.joinpath(*parts)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def deeptest(*arguments: object) -> Any:
    """Run a command as a user would, and give its JSON."""
    done = subprocess.run([*DEEPTEST, *map(str, arguments), "--json"], stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise SystemExit(done.returncode)
    return json.loads(done.stdout)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def embedded(source: Path, net: Path | str, *arguments: object) -> Path:
    path = out("features", f"{source.stem}.{Path(net).stem.replace(':', '-')}.h5")
    deeptest("embed", source, "--net", net, "-o", path, "--overwrite", "--quiet", *arguments)
    return path


def features_of(source: Path) -> Any:
    """A folder's rows from its default network."""
    with h5py.File(embedding_of(source)) as file:
        return file["features"][:]


def embedding_of(source: Path, *arguments: object) -> Path:
    path = out("features", f"{source.name}.h5")
    deeptest("embed", source, "-o", path, "--overwrite", "--quiet", *arguments)
    return path
