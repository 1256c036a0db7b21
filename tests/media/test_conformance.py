"""The contract in deeptest_cli/media/contract.py, over every reader and container."""

import hashlib
import shutil
import struct
import tracemalloc
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest

from deeptest_cli.media.contract import ReadOptions, Unreadable, read
from tests import samples

MAKERS = {
    "image": lambda path, seed=0: samples.photo(path, seed, (120, 90)),
    "audio": lambda path, seed=0: samples.recording(path, seed, 4),
    "volume": samples.scan,
}
CONTAINERS = [
    *(("image", suffix) for suffix in ("jpg", "png", "tif", "webp", "gif", "bmp")),
    *(("audio", suffix) for suffix in ("wav", "flac", "ogg", "mp3", "aiff")),
    *(("volume", suffix) for suffix in ("nii", "nii.gz", "mgz")),
]
each_container = pytest.mark.parametrize(("kind", "suffix"), CONTAINERS)


def values(kind, path):
    decoded = read(kind, Path(path), ReadOptions())
    if kind == "audio":
        return np.concatenate(list(decoded.blocks(8000)))
    return decoded.pixels() if kind == "image" else decoded.voxels


@each_container
def test_reads_finite_float32_silently_and_leaves_no_trace(kind, suffix, capfd):
    path = MAKERS[kind](f"a.{suffix}")
    before = hashlib.sha256(path.read_bytes()).digest()
    found = values(kind, path)
    assert found.dtype == np.float32 and 0.1 < np.abs(found).max() <= 1
    assert read(kind, path, ReadOptions()).meta["format"]
    assert list(Path().iterdir()) == [path] and hashlib.sha256(path.read_bytes()).digest() == before
    assert capfd.readouterr() == ("", "")


@each_container
def test_goes_by_content_not_by_name(kind, suffix):
    path = MAKERS[kind](f"a.{suffix}")
    wrong = {"image": "JPG", "audio": "WAV", "volume": "NII"}[kind]
    assert np.array_equal(values(kind, shutil.copy(path, f"é [b] c.{wrong}")), values(kind, path))


@each_container
def test_depends_on_that_file_alone(kind, suffix):
    first = values(kind, MAKERS[kind](f"a.{suffix}"))
    assert not np.array_equal(values(kind, MAKERS[kind](f"b.{suffix}", 1)), first)
    assert np.array_equal(values(kind, f"a.{suffix}"), first)


@each_container
@pytest.mark.parametrize("damage", ["half", "empty", "text", "missing"])
def test_damage_is_refused_and_never_padded(kind, suffix, damage):
    path = MAKERS[kind](f"a.{suffix}")
    content = path.read_bytes()
    path.unlink()
    if damage != "missing":
        path.write_bytes({"half": content[: len(content) * 6 // 10], "empty": b"", "text": b"not media\n" * 99}[damage])
    with pytest.raises(Unreadable):
        values(kind, path)


@each_container
def test_random_damage_raises_nothing_but_unreadable(kind, suffix):
    path, rng = MAKERS[kind](f"a.{suffix}"), np.random.default_rng(0)
    content = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(15):
        damaged = content.copy()
        damaged[rng.integers(min(len(content), 400), size=3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        try:
            assert np.isfinite(values(kind, path)).all()
        except Unreadable as error:
            assert str(error)


@pytest.mark.parametrize(
    ("kind", "suffixes"), [("image", "png tif bmp"), ("audio", "wav flac aiff"), ("volume", "nii nii.gz mgz img")]
)
def test_lossless_encodings_read_the_same(kind, suffixes):
    first, *others = (values(kind, MAKERS[kind](f"a.{suffix}")) for suffix in suffixes.split())
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-4 if kind == "audio" else 0)


def oversized(kind):
    if kind == "image":
        content = bytearray(samples.photo("a.png").read_bytes())
        content[16:24] = struct.pack(">II", 60_000, 60_000)
        content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    elif kind == "audio":
        content = bytearray(samples.recording("a.flac").read_bytes())
        content[21] |= 0x0F  # the top bits of the number of samples
    else:
        header = nibabel.Nifti1Header()
        header.set_data_shape((4000, 4000, 4000))
        content = header.binaryblock + bytes(400)
    Path("huge").write_bytes(content)
    return "huge"


@pytest.mark.parametrize("kind", MAKERS)
def test_past_the_limit_it_refuses_from_the_header(kind):
    path = oversized(kind)
    tracemalloc.start()
    with pytest.raises(Unreadable, match="over the limit"):
        values(kind, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
