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
