"""Small files that the tests make for themselves, and a few checks that many share."""

import subprocess
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import soundfile
from PIL import Image
from scipy.stats import binom

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DEEPTEST = [sys.executable, "-m", "deeptest_cli"]


def placed(path):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def pixels(seed=0, size=(48, 40), shade=0):
    """A smooth colour picture."""
    coarse = np.random.default_rng(seed).integers(40, 160, (5, 5, 3)) + shade
    return np.asarray(Image.fromarray(coarse.astype(np.uint8)).resize(size, Image.Resampling.BICUBIC))


def photo(path, seed=0, size=(48, 40), shade=0, **options):
    Image.fromarray(pixels(seed, size, shade)).save(placed(path), **options)
    return Path(path)


def photos(folder, count=12, first=0, suffix="png", **options):
    for seed in range(first, first + count):
        photo(f"{folder}/{seed:03}.{suffix}", seed, **options)
    return Path(folder)


def signal(seed=0, seconds=0.5, rate=16_000, pitch=300):
    """A chord that swells and fades: the same sound at any rate."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate
    partials = [np.sin(2 * np.pi * pitch * k * rng.uniform(0.95, 1.05) * time) / k for k in range(1, 7)]
    return (0.2 * np.sum(partials, axis=0) * np.sin(np.pi * time / seconds)).astype(np.float32)


def recording(path, seed=0, seconds=0.5, rate=16_000, pitch=300, **options):
    soundfile.write(placed(path), signal(seed, seconds, rate, pitch), rate, **options)
    return Path(path)


def recordings(folder, count=6, first=0, **options):
    for seed in range(first, first + count):
        recording(f"{folder}/{seed:03}.wav", seed, **options)
    return Path(folder)


def voxels(seed=0, shape=(30, 36, 28), radius=0.8):
    """A textured ellipsoid with no symmetry, in whole numbers."""
    axes = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij")
    waves = np.random.default_rng(seed).uniform(-3, 3, 3)
    texture = 600 + 150 * np.sin(sum(wave * axis for wave, axis in zip(waves, axes, strict=True))) + 200 * axes[0]
    return np.round(texture * (sum(axis**2 for axis in axes) < radius**2)).astype(np.int16)


def nifti(values, spacing=(5, 5, 5)):
    return nibabel.Nifti1Image(values, np.diag([*spacing, 1.0]))


def scan(path, seed=0, spacing=(5, 5, 5), **options):
    nibabel.save(nifti(voxels(seed, **options), spacing), placed(path))
    return Path(path)


def features_in(path):
    with h5py.File(path, locking=False) as file:
        return file["features"][:]


def ids_in(path):
    with h5py.File(path, locking=False) as file:
        return list(file["ids"].asstr()[:])


def normal(seed, rows, dim=8, shift=0.0):
    return np.random.default_rng(seed).standard_normal((rows, dim)) + shift


def named_rows(path, ids, features):
    np.savez(path, features=features, ids=np.array(ids))


def write_table(path, header, rows):
    Path(path).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")


def process(*arguments, **options):
    return subprocess.run([*DEEPTEST, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options)


def most_alarms(runs, alpha=0.05):
    """A count that a test of exactly this level passes 999 times in 1000."""
    return binom.ppf(0.999, runs, alpha)
