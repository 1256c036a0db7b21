"""Rewrites that make an image net faster in PyTorch. Each gives back the plain net where it does not apply."""

import contextlib
import copy
from typing import Any

import torch
from torch import Tensor, nn


def fold_batch_norm(module: Any) -> Any:
    """Merge each batch norm into the convolution before it, while both are still float32."""
    if not any(isinstance(layer, nn.BatchNorm2d) for layer in module.modules()):
        return module
    from torch.fx.experimental.optimization import fuse

    try:
        return fuse(module).eval()
    except Exception:  # not every model can be traced
        return module


class _PackedConvolution(nn.Module):
    """Keeps its weights in oneDNN's layout. PyTorch would otherwise rearrange them for every image."""

    def __init__(self, layer: Any, shape: list[int]) -> None:
        super().__init__()
        self._geometry = (list(layer.padding), list(layer.stride), list(layer.dilation), layer.groups)
        self._weight = torch.ops.mkldnn._reorder_convolution_weight(layer.weight, *self._geometry, shape)
        self._bias = layer.bias

    def forward(self, images: Tensor) -> Tensor:
        return torch.ops.mkldnn._convolution_pointwise(
            images, self._weight, self._bias, *self._geometry, "none", [], ""
        )


def with_packed_weights(module: Any, example: Tensor) -> Any:
    """For a CPU. The operators are PyTorch's private ones, so the copy is used only if it gives the same bits."""
    names = {layer: name for name, layer in module.named_modules() if type(layer) is nn.Conv2d}
    shapes: dict[Any, list[int]] = {}
    with contextlib.suppress(Exception), torch.no_grad():
        with contextlib.ExitStack() as hooks:
            for layer in names:
                hooks.enter_context(
                    layer.register_forward_pre_hook(lambda layer, inputs: shapes.update({layer: list(inputs[0].shape)}))
                )
            expected = module(example)
        packed = copy.deepcopy(module)
        for layer, shape in shapes.items():
            packed.set_submodule(names[layer], _PackedConvolution(layer, shape))
        if shapes and torch.equal(packed(example), expected):
            return packed
    return module
