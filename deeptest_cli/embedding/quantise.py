"""A graph in int8, with no calibration on the user's data.

Matrix products take their ranges from each input as it comes. That is slow for convolutions, so these get fixed ranges,
from pictures that are the same on every machine.
"""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper
from onnxruntime import quantization
from PIL import Image, ImageDraw, ImageFilter

from deeptest_cli.arrays import Array
from deeptest_cli.store import cache

from .onnx_runtime import OnnxRuntime, examples
from .prepare import normalised

PICTURES = 24
LEVELS = 64  # on each side of 0, as ONNX Runtime's reduced range has
MOST_ERROR = 0.6  # of the distance between two pictures' features; past it, the network is no longer itself


def pictures(size: int, count: int, seed: int) -> Iterator[Array]:
    """Shapes that cover each other, sized by a power law, have photos' statistics (Lee, Mumford and Huang 2001)."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        palette = rng.integers(256, size=(rng.integers(2, 30), 1 if number % 4 == 3 else 3)) * np.ones(3, int)
        canvas = Image.new("RGB", (2 * size, 2 * size), ("white", "black", "grey")[number % 3])
        draw = ImageDraw.Draw(canvas)
        for radius in np.sort(size / 30 * rng.random(rng.choice([12, 150, 1500])) ** -0.6)[::-1].clip(0, size / 2):
            (x, y), (across, down) = rng.random(2) * 2 * size, radius * rng.uniform(0.3, 2, 2)
            shape = draw.ellipse if rng.random() < 0.7 else draw.rectangle
            shape((x - across, y - down, x + across, y + down), tuple(palette[rng.integers(len(palette))].tolist()))
        small = canvas.filter(ImageFilter.GaussianBlur(int(rng.choice([0, 1, 3])))).resize(
            (size, size), Image.Resampling.BILINEAR
        )
        yield np.clip(np.asarray(small) / 255 + rng.normal(0, rng.choice([0, 0.02]), (size, size, 1)), 0, 1).transpose(
            2, 0, 1
        )


def _inputs(preprocessing: dict[str, Any], count: int, seed: int) -> list[Array]:
    if preprocessing["input"] != "image":
        return examples(preprocessing)
    return [
        normalised(each.astype(np.float32), preprocessing)[None]
        for each in pictures(preprocessing["size"], count, seed)
    ]


class _Calibration(quantization.CalibrationDataReader):
    def __init__(self, name: str, inputs: list[Array]) -> None:
        self._feeds = iter({name: item} for item in inputs)

    def get_next(self) -> dict[str, Array] | None:
        return next(self._feeds, None)


def quantised(graph: bytes, preprocessing: dict[str, Any]) -> bytes:
    model = onnx.load_from_string(graph)
    sizes = {tensor.name: int(np.prod(tensor.dims)) for tensor in model.graph.initializer}
    weights = {
        kind: sum(sizes.get(name, 0) for node in model.graph.node if node.op_type == kind for name in node.input)
        for kind in ("Conv", "MatMul")
    }
    # Seven bits for the weights, since AVX2 sums two products in 16 bits.
    common: dict[str, Any] = {"per_channel": True, "reduce_range": True, "weight_type": quantization.QuantType.QInt8}
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory(prefix="deeptest-", dir=cache.work_folder()) as folder:
            plain, small = Path(folder, "plain.onnx"), Path(folder, "int8.onnx")
            _simplified(graph, plain)
            if preprocessing["input"] == "image" and weights["Conv"] > weights["MatMul"]:
                _round_weights(model := onnx.load(plain))
                onnx.save(model, plain)
                common["extra_options"] = {"CalibMovingAverage": True}
                feeds = _Calibration(model.graph.input[0].name, _inputs(preprocessing, PICTURES, 0))
                kinds = ["Conv", "Add", "Relu", "Clip", "MaxPool", "Concat"]
                quantization.quantize_static(
                    plain,
                    small,
                    feeds,
                    op_types_to_quantize=kinds,
                    activation_type=quantization.QuantType.QUInt8,
                    **common,
                )
            else:
                quantization.quantize_dynamic(plain, small, ["MatMul"], **common)
            result = small.read_bytes()
    finally:
        logging.disable(logging.NOTSET)
    _check(OnnxRuntime(graph), OnnxRuntime(result), _inputs(preprocessing, 6, 1))
    return result


def _balanced(levels: Array, wanted: Array) -> Array:
    """Along the last axis, re-round the values that were nearest the middle until the errors sum to about 0."""
    errors = levels - wanted
    excess = np.round(errors.sum(axis=-1, keepdims=True))
    movable = np.where(np.abs(levels - np.sign(excess)) <= LEVELS, errors * np.sign(excess), -np.inf)
    places = np.argsort(np.argsort(-movable, axis=-1, kind="stable"), axis=-1, kind="stable")
    return levels - np.sign(excess) * ((places < np.abs(excess)) & (movable > 0))


def _round_weights(model: Any) -> None:
    """Onto their grid, so that the errors of each kernel and of each filter cancel (after SQuant, Guo et al. 2022).

    Neighbouring pixels are alike and ReLU's outputs are positive, so errors of one sign would add up.
    """
    weights = {node.input[1] for node in model.graph.node if node.op_type == "Conv"}
    for tensor in model.graph.initializer:
        if tensor.name in weights:
            values = numpy_helper.to_array(tensor)
            wanted = values.reshape(*values.shape[:2], -1).astype(float)
            step = np.maximum(np.abs(wanted).max(axis=(1, 2), keepdims=True), 1e-30) / LEVELS
            wanted /= step
            levels = _balanced(np.round(wanted), wanted)
            if wanted.shape[2] == 1:
                levels = _balanced(levels[..., 0], wanted[..., 0])[..., None]
            tensor.CopyFrom(
                numpy_helper.from_array((levels * step).reshape(values.shape).astype(values.dtype), tensor.name)
            )


def _simplified(graph: bytes, path: Path) -> None:
    """With constants folded and batch norm merged, so that the weights are plain to see."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath, options.log_severity_level = str(path), 4
    onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def _check(plain: OnnxRuntime, small: OnnxRuntime, inputs: list[Array]) -> None:
    expected, found = (np.concatenate([runtime(item)["features"] for item in inputs]) for runtime in (plain, small))
    if not np.linalg.norm(found - expected) <= MOST_ERROR * np.sqrt(2) * np.linalg.norm(
        expected - expected.mean(axis=0)
    ):
        raise ValueError("its features would be mostly rounding error")
