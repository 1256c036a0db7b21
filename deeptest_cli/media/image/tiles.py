"""Tiles, which keep the detail that resizing a large picture throws away."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PIL import Image

from ..contract import BLANK, ReadOptions
from . import channels
from .field import Box, Planes
from .picture import Picture, limits_of

LARGE = 1 << 24  # pixels, from which a picture is read piece by piece
SAMPLED = 64  # tiles
MOST_LEFT = 0.25
Read = Callable[[Box], list[Picture]]


def is_large(size: tuple[int, int]) -> bool:
    return size[0] * size[1] > LARGE


def grid(size: tuple[int, int], side: int) -> tuple[list[Box], list[str]]:
    """Whole tiles from the top left, row by row, and notes."""
    width, height = (min(side, length) for length in size)
    boxes = [
        (x, y, x + width, y + height)
        for y in range(0, size[1] - height + 1, height)
        for x in range(0, size[0] - width + 1, width)
    ]
    notes = ["The picture is smaller than a tile, so its tile was stretched"] * (min(size) < side)
    if len(boxes) * width * height < (1 - MOST_LEFT) * size[0] * size[1]:
        notes.append("Over a quarter of the picture filled no whole tile, and was left out (choose other --tiles)")
    return boxes, notes


def is_blank(picture: Picture) -> bool:
    """Glass, background or padding: no colour's 32 × 32 block means differ by much."""
    for plane in picture.planes:
        means = np.atleast_3d(np.asarray(plane.resize((32, 32), Image.Resampling.BOX), float))
        least = np.maximum(BLANK * means.max(axis=(0, 1)), 0 if plane.mode == "F" else 2)
        if (np.ptp(means, axis=(0, 1)) > least).any():
            return False
    return True


def fixed_scale(
    cut: Callable[[Box], Planes], size: tuple[int, int], options: ReadOptions
) -> tuple[ReadOptions, list[str]]:
    """One scale for all of a large picture's tiles, from some of them; and notes."""
    boxes = grid(size, options.tiles or 0)[0]
    notes: list[str] = []
    samples = [
        [replace(each, values=each.values[::4, ::4].copy()) for each in cut(box)]
        for box in boxes[:: len(boxes) // SAMPLED + 1]
    ]
    rules = []
    for parts, rule in zip(zip(*samples, strict=True), channels.rules_for(options, len(samples[0])), strict=True):
        values = np.nan_to_num(np.concatenate([np.atleast_3d(part.values) for part in parts]))
        low, high = limits_of(parts[0], values[..., : values.shape[2] - parts[0].alpha], rule, notes)
        rules.append(f"{float(low)}:{float(high)}")
    return replace(options, intensity=",".join(rules)), notes
