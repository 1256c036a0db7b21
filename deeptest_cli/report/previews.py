"""Examples as small pictures and sounds that live inside the page."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from PIL import Image

from deeptest_cli.analyses.examples import CLIP_RATE, Example
from deeptest_cli.arrays import Array

SIDE = 256
HEAT_COLOUR = np.array([1.0, 0.85, 0.0])


@dataclass(frozen=True)
class Preview:
    example: Example
    picture: str | None = None
    description: str = ""
    sound: str | None = None
    heat: str | None = None


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _jpeg(pixels: Array) -> str:
    content = io.BytesIO()
    Image.fromarray(np.round(np.clip(pixels, 0, 1) * 255).astype(np.uint8)).save(content, "JPEG", quality=85)
    return data_url("image/jpeg", content.getvalue())


def _resized(plane: Array, height: int = SIDE, width: int = SIDE) -> Array:
    return np.asarray(
        Image.fromarray(np.ascontiguousarray(plane, np.float32)).resize((width, height), Image.Resampling.BICUBIC)
    )


def _photo(example: Example) -> Array:
    picture = example.media.shown()
    width, height = picture.planes[0].size
    factor = SIDE / max(width, height)
    return picture.pixels((max(round(width * factor), 1), max(round(height * factor), 1)))


def preview(example: Example, hottest: float) -> Preview:
    """`hottest` is the heat that gets the full colour, the same in every map."""
    if example.media is None:
        return Preview(example)
    if example.kind == "audio":
        return Preview(example, _spectrogram(example.media), "Spectrogram of", _clip(example.media))
    heat = None if example.heat is None else _jpeg(_heat_picture(example, hottest))
    if example.kind == "image":
        return Preview(example, _jpeg(_photo(example)), "Image", heat=heat)
    from deeptest_cli.media.volume.resample import slices

    return Preview(
        example,
        _jpeg(np.hstack(list(slices(example.media, 160)[:, 1]))),
        "Sagittal, coronal and axial slices of",
        heat=heat,
    )


def _spectrogram(samples: Array) -> str:
    from deeptest_cli.media.audio.mel import log_mel

    levels = log_mel(np.pad(samples, (0, max(800 - len(samples), 0))), 80)[::-1]
    return _jpeg(colormaps["magma"](_resized((levels - levels.max() + 2) / 2, 160, SIDE))[..., :3])


def _clip(samples: Array) -> str:
    import soundfile

    content = io.BytesIO()
    soundfile.write(content, samples / max(np.abs(samples).max(), 1), CLIP_RATE, "PCM_16", format="WAV")
    return data_url("audio/wav", content.getvalue())


def _overlay(grey: Array, heat: Array, hottest: float) -> Array:
    strength = 0.75 * np.clip(_resized(heat, *grey.shape) / hottest, 0, 1)[..., None] ** 1.5
    return 0.7 * np.clip(grey, 0, 1)[..., None] * (1 - strength) + HEAT_COLOUR * strength


def _heat_picture(example: Example, hottest: float) -> Array:
    assert example.heat and example.views
    if example.kind == "image":
        return _overlay(_photo(example).mean(axis=2), np.max(example.heat, axis=0), hottest)
    if example.heat[0].ndim == 2:
        from deeptest_cli.media.volume.resample import slices

        planes = list(zip(slices(example.media, SIDE).reshape(-1, SIDE, SIDE), example.heat, strict=True))
    else:
        # Three planes of the voxel grid, through its hottest cell.
        grid, heat = example.views[0], example.heat[0]
        cells = np.unravel_index(np.argmax(heat), heat.shape)
        planes = [
            (
                _resized(grid.take(int((cell + 0.5) * len(grid) / len(heat)), axis).T[::-1]),
                heat.take(cell, axis).T[::-1],
            )
            for axis, cell in enumerate(cells)
        ]
    tiles = [_overlay(grey, cells, hottest) for grey, cells in planes]
    return np.vstack([np.hstack(tiles[start : start + 3]) for start in range(0, len(tiles), 3)])
