"""A network with its texture view: an early layer of the same forward pass, which still knows how an input was made."""

import threading
from typing import Any

import torch
from torch import Tensor, nn

_tapped = threading.local()


def _keep(layer: Any, inputs: Any, output: Any) -> None:
    _tapped.output = output[0] if isinstance(output, tuple) else output


def _blocks(net: Any) -> Any:
    """A transformer's stack of blocks: the first list of several layers of one kind that hold others."""
    for module in net.modules():
        layers = list(module.children()) if isinstance(module, nn.ModuleList | nn.Sequential) else []
        if (
            layers
            and len(set(map(type, layers))) == 1
            and any(isinstance(inner, nn.LayerNorm) for inner in layers[0].modules())
        ):
            return layers
    raise ValueError("it has no stack of transformer blocks")


class Viewed(nn.Module):
    """Gives the features, and then the texture if there is one. `layer` is 'conv1' or 'block N', counted from 1."""

    def __init__(self, net: Any, layer: str | None) -> None:
        super().__init__()
        self.net, self._layer = net, layer
        if layer:
            tapped = net.conv1 if layer == "conv1" else _blocks(net)[: int(layer.split()[1])][-1]
            tapped.register_forward_hook(_keep)

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        features = self.net(inputs)
        if self._layer is None:
            return (features,)
        early, _tapped.output = _tapped.output, None
        if self._layer != "conv1":
            return features, early[:, 1:].float().mean(1)
        early = nn.functional.gelu(early.float())
        mean = early.mean(2, keepdim=True)
        return features, torch.cat([mean[:, :, 0], torch.log((early - mean).square().mean(2) + 1e-6) / 2], 1)
