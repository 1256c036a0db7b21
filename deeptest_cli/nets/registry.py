"""From what the user typed after --net to a Net."""

from pathlib import Path
from typing import Any

from deeptest_cli.errors import UserError

from .net import Net, family

_NAMED = {"dinov2-small": "builtin", "whisper-tiny": "builtin"}
_PREFIXES = {"timm:": "timm_nets", "hf:": "hf_nets"}
_RAW: dict[str, dict[str, Any]] = {
    "image": {"input": "grey", "size": 48},
    "audio": {"input": "waveform", "rate": 8000, "longest": 8000, "shortest": 8000, "fixed": True},
    "volume": {"input": "grid", "size": 24},
}


def is_model_file(name: str) -> bool:
    known = name == "raw" or name in _NAMED or name.startswith(tuple(_PREFIXES))
    return not known and (Path(name).is_file() or Path(name).suffix != "" or "/" in name)


def resolve(name: str, weights: Path | None = None, kind: str = "image") -> Net:
    """Find the weights, downloading them the first time. `kind` matters only to `raw`."""
    if weights is not None and not weights.is_file():
        raise UserError(
            f"--weights {weights} is not a file.", "For a model folder, use --net hf:FOLDER or timm:FOLDER."
        )
    if weights is not None and (name == "raw" or is_model_file(name)):
        raise UserError(f"--net {name} takes no --weights.", "Leave --weights out, or name an architecture.")
    if name == "raw":
        return Net("raw", None, _RAW[kind])
    if is_model_file(name):
        return family("model_file").resolve(Path(name))
    module = _NAMED.get(name) or _PREFIXES.get(name.partition(":")[0] + ":") or "torchvision_nets"
    return family(module).resolve(name, weights)
