"""Images of more than 8 bits a channel, at full depth. Pillow would cut colour ones down to 8."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deeptest_cli.arrays import Array

from ..contract import Meta, Unreadable

MOST_PIXELS = 250_000_000
REVISED: Meta = {"revised": 1.0}
"""Marks a file that embedding files from before channels hold another reading of, under the same recipe."""

for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Samples:
    values: Array
    """Height × width, with a last axis for colour or alpha."""
    format: str
    bits: int
    white: float | None
    """The largest value of an integer type."""
    orientation: int = 1
    alpha: bool = False
    inverted: bool = False
    window: tuple[float, float] | None = None
    """The range to show, where the file names one."""
    profile: bytes | None = None
    notes: tuple[str, ...] = ()
    meta: Meta = field(default_factory=dict)


def check_size(width: int, height: int, channels: int = 1) -> None:
    if width * height * max(channels / 4, 1) > MOST_PIXELS:
        raise Unreadable(
            f"{width:,} × {height:,} pixels is over the limit of {MOST_PIXELS // 10**6} megapixels; "
            "shrink it, or save it as a tiled TIFF and pass --tiles"
        )


def read_deep_png(path: Path, header: Any) -> Samples:
    import imagecodecs

    values = imagecodecs.png_decode(path.read_bytes())
    return Samples(
        values,
        "PNG",
        16,
        65535,
        header.getexif().get(0x0112, 1),
        alpha=values.ndim == 3 and values.shape[2] in (2, 4),
        profile=header.info.get("icc_profile"),
    )


def read_stored(path: Path, name: str) -> Samples | None:
    """A PNM or JPEG 2000 file's values as it stores them. None if it has 8 bits, which Pillow leaves alone."""
    content = path.read_bytes()
    if name == "JPEG2000":
        import imagecodecs

        marker = content.index(b"\xff\x4f\xff\x51")  # the first component's depth and sign follow the sizes
        bits, signed = (content[marker + 42] & 0x7F) + 1, content[marker + 42] >> 7
        if (bits, signed) == (8, 0):
            return None
        values = imagecodecs.jpeg2k_decode(content)
        white = 2 ** (bits - signed) - 1
    else:
        header = re.match(rb"P([2356])((?:(?:\s|#[^\r\n]*[\r\n])+\d+){3})\s", content)
        if header is None:
            return None
        width, height, white = map(int, re.sub(rb"#.*", b"", header[2]).split())
        if white == 255:
            return None
        shape, rest = (height, width, 3 if header[1] in b"36" else 1), content[header.end() :]
        count, bits = int(np.prod(shape)), white.bit_length()
        if header[1] in b"23":
            values = np.array(re.sub(rb"#.*", b"", rest).split()[:count], np.uint16).reshape(shape)
        else:
            values = np.frombuffer(rest, ">u2" if white > 255 else "u1", count).reshape(shape)
    alpha = values.ndim == 3 and values.shape[2] in (2, 4)
    return Samples(values, name, bits, white, alpha=alpha, meta=REVISED)
