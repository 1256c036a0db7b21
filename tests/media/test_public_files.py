"""Other projects' test files, against the readings recorded beside them in ../shared/formats."""

import ast
import re

import numpy as np
import pytest

from deeptest_cli.media.contract import ReadOptions, Unreadable, read
from tests.samples import SHARED


def entries(folder):
    listing = SHARED / "formats" / folder / "EXPECTED.txt"
    found = re.findall(r"^(\S+/\S+)\n((?:    .*\n?)+)", listing.read_text(), re.MULTILINE) if listing.exists() else []
    return pytest.mark.parametrize(
        ("path", "text"), [pytest.param(listing.parent / name, text, id=name) for name, text in found]
    )


def field(text, name):
    return ast.literal_eval(re.search(rf"{name}=(\(.*?\)|\[.*?\]|\S+)", text)[1])


@entries("image")
def test_image(path, text):
    picture = read("image", path, ReadOptions(background="none"))
    pixels, mean = picture.pixels(), np.array(field(text, "mean"))
    low, high = (0, 65535) if "mode=I;16" in text else (0, 1) if "mode=F" in text else (0, 255)
    if field(text, "min") < 0:
        low, high = field(text, "min"), field(text, "max")
    assert pixels.shape[1::-1] == field(text, "upright")
    assert any("first frame" in note for note in picture.notes) == (field(text, "frames") > 1)
    # The recorded means ignore colour profiles, which we apply.
    profiled = re.search(rb"ICC_PROFILE|colrprof", path.read_bytes()[:100_000])
    np.testing.assert_allclose(
        pixels.mean(axis=(0, 1), dtype=float), (mean - low) / (high - low), atol=0.15 if profiled else 0.004
    )


@entries("audio")
def test_audio(path, text):
    rate, channels, frames, rms = map(float, re.search(r"(\d+) Hz (\d) ch (\d+) frames.*rms=(\S+)", text).groups())
    sound = read("audio", path, ReadOptions())
    samples = np.concatenate(list(sound.source()))
    assert (sound.rate, samples.shape) == (rate, (frames, channels))
    assert np.sqrt(np.mean(np.square(samples, dtype=float))) == pytest.approx(rms, abs=1e-4)
    assert len(np.concatenate(list(sound.blocks(16_000)))) == pytest.approx(frames / rate * 16_000, abs=1)


@entries("nifti")
def test_volume(path, text):
    shape, holes = field(text, "shape"), field(text, "NaN")
    if shape[3:] > (1,):
        with pytest.raises(Unreadable, match="4-D"):
            read("volume", path, ReadOptions())
    low, high = min(field(text, "min"), 0), field(text, "max")
    found = read("volume", path, ReadOptions(f"{low}:{high}", volume="mean"))
    mean = found.voxels.mean(dtype=float) * (high - low) + low
    assert mean == pytest.approx(field(text, "mean") * (1 - holes / found.voxels.size), rel=1e-3)
    order = np.argsort(["RLAPSI".index(letter) // 2 for letter in re.search(r"axes=(\w+)", text)[1]])
    assert found.voxels.shape == tuple(np.take(shape, order)) and found.meta["nan_voxels"] == holes
    assert found.spacing == pytest.approx(np.take(field(text, "vox"), order), rel=1e-3) or "test.mgz" in path.name
    if "equals anatomical.nii" in text:
        twin = read("volume", path.parents[1] / "nibabel/anatomical.nii", ReadOptions(f"{low}:{high}"))
        assert np.array_equal(found.voxels, twin.voxels)
