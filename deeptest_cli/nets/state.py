"""Reading weights, and loading them strictly."""

from collections import OrderedDict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file

from deeptest_cli.errors import UserError, first_line, some

State = dict[str, Any]


def read_state(paths: Iterable[Path]) -> State:
    """The tensors of safetensors or PyTorch files. Nothing in them is run."""
    state: Any = OrderedDict()
    for path in paths:
        try:
            with path.open("rb") as file:
                is_safetensors = file.read(9)[8:] == b"{"
            found = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
            for wrapper in ("state_dict", "model"):
                found = found[wrapper] if isinstance(found.get(wrapper), dict) else found
            # Each layer's version, by which it knows how to read the keys of an older file.
            versions = getattr(found, "_metadata", {})
            state._metadata = {
                key.removeprefix("module").lstrip(".") if "module" in versions else key: value
                for key, value in versions.items()
            }
            state.update({key.removeprefix("module."): value.detach() for key, value in found.items()})
        except Exception as error:
            cause = "it is not plain tensors" if "weights_only" in str(error).lower() else first_line(error)
            raise UserError(
                f"{path} is not a usable weights file ({cause}).",
                "Give a .safetensors file or a saved state_dict.",
            ) from error
    return state


def misfit(name: str, paths: Iterable[Path], **problems: Iterable[str]) -> UserError:
    listed = {label.replace("_", " "): sorted(keys) for label, keys in problems.items()}
    details = "; ".join(f"{label}: {some(keys, 2)}" for label, keys in listed.items() if keys)
    return UserError(f"{some(paths)} does not fit {name} ({details}).", "Give the --net that these weights are for.")


def load_strictly(module: Any, state: State, name: str, paths: Iterable[Path]) -> Any:
    """Every tensor of the module must come from the file, and the file must hold no other.

    The module's own loader decides that, since its layers may rename the keys of an older version.
    """
    try:
        report = module.load_state_dict(state, strict=False)
    except (RuntimeError, ValueError) as error:
        wanted = module.state_dict()
        wrong = [key for key in wanted.keys() & state.keys() if wanted[key].shape != state[key].shape]
        raise misfit(name, paths, wrong_shape=wrong, cause=[] if wrong else [first_line(error)]) from error
    # Files older than PyTorch 0.4.1 lack this counter, which inference never reads.
    missing = [key for key in report.missing_keys if not key.endswith("num_batches_tracked")]
    if missing or report.unexpected_keys:
        raise misfit(name, paths, missing=missing, unexpected=report.unexpected_keys)
    return module


def without(state: State, *prefixes: str) -> State:
    kept: Any = OrderedDict((key, value) for key, value in state.items() if not key.startswith(prefixes))
    kept._metadata = dict(getattr(state, "_metadata", {}))
    return kept
