"""The recipe: the identity of the function that made a set's features."""

from typing import Any

from .net import Net


def recipe_of(net: Net, preprocessing: dict[str, Any], precision: str, device: str) -> dict[str, Any]:
    recipe = {
        "net": net.name,
        "weights": net.digest,
        "preprocessing": preprocessing,
        "activation": "tanh" if net.family else None,
        "precision": precision,
    }
    # Half precision rounds differently on a CPU and a GPU, by enough for a test to notice.
    return recipe if precision == "fp32" else {**recipe, "device": device.partition(":")[0]}


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Each setting that differs, with its two values. A different net explains all the rest."""
    a, b = _flat(first), _flat(second)
    keys = [key for key in {**a, **b} if a.get(key) != b.get(key)]
    return [(key, _short(a.get(key)), _short(b.get(key))) for key in (["net"] if "net" in keys else keys)]


def _flat(recipe: dict[str, Any]) -> dict[str, Any]:
    flat = {}
    for key, value in recipe.items():
        if isinstance(value, dict):
            prefix = "" if key == "preprocessing" else f"{key} "
            flat.update({prefix + inner: item for inner, item in _flat(value).items()})
        else:
            flat[key] = value
    return flat


def _short(value: Any) -> str:
    text = "none" if value is None else str(value)
    return text[:12] if len(text) == 64 else text
