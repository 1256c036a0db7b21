"""`info`: what a file holds."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from deeptest_cli.arrays import Array
from deeptest_cli.errors import UserError
from deeptest_cli.nets import model_file
from deeptest_cli.tables.feature_files import open_features

_PER_ROW = ("file", "content_hash", "start")


def summarise(name: str) -> dict[str, Any]:
    path = Path(name)
    if path.is_dir():
        raise UserError(f"{name} is a folder.", "Name an embedding, feature or model file.")
    if path.suffix == ".safetensors" or (path.is_file() and _starts_as_safetensors(path)):
        return {"type": "model", **model_file.describe(path), "weights": model_file.resolve(path).digest}
    found = open_features(name)
    shape = {"rows": found.size, "dim": found.dim}
    if found.recipe is None:
        return {
            "type": "features",
            **shape,
            "ids": found.read_ids is not None,
            "columns": list(found.meta),
            "notes": found.notes,
        }
    shown = ("format_version", "tool_version", "kind", "root", "recipe", "shard", "skipped", "notes")
    return {
        "type": "embedding",
        **shape,
        "files": len(set(found.files)),
        **{key: found.attributes.get(key) for key in shown},
        "meta": {key: _spread(found.meta[key]) for key in found.meta if key not in _PER_ROW},
    }


def _starts_as_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10)[6:] == b'\0\0{"'


def _spread(values: Array) -> str:
    if values.dtype.kind != "f":
        return ", ".join(f"{value or 'none'} ({count:,})" for value, count in Counter(values).most_common(4))
    known = values[~np.isnan(values)]
    return " to ".join(f"{value:g}" for value in sorted({known.min(), known.max()})) if len(known) else "none"
