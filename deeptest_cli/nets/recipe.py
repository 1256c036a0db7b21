"""The recipe: the identity of the function that made a set's features."""

from typing import Any

from .net import Net


def recipe_of(net: Net, preprocessing: dict[str, Any], precision: str, hardware: dict[str, str]) -> dict[str, Any]:
    """`hardware` is what of the machine moves the features by enough for a test to notice."""
    return {
        "net": net.name,
        "weights": net.digest,
        "preprocessing": preprocessing,
        "activation": "tanh" if net.family else None,
        "precision": precision,
        **hardware,
    }
