"""Everything that libsndfile decodes."""

import re
from collections.abc import Iterator
from pathlib import Path

import soundfile

from deeptest_cli.arrays import Array

from ..contract import Meta, Unreadable
from . import joined
from .sound import Sound

BLOCK_FRAMES = 1 << 16
_BITS = {"FLOAT": 32, "DOUBLE": 64, "ULAW": 8, "ALAW": 8}
_UNKNOWN_LENGTH = 0x7FFF0000  # programs that write to a pipe put a size this large in the header


def read(path: Path, head: bytes) -> Sound:
    try:
        with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            rate, frames, log = sound.samplerate, sound.frames, sound.extra_info
            container, encoding, channels = sound.format, sound.subtype, sound.channels
    except soundfile.LibsndfileError as error:
        raise Unreadable(f"damaged or unsupported audio ({error.error_string.rstrip('.')})") from None
    if _is_cut_short(path, container, log):
        raise Unreadable("the file is truncated")
    if frames == 0:
        raise Unreadable("it holds no samples")
    with path.open("rb") as file:
        parts = joined.parts_of(file, container)
    # Only an MP3 with a Xing or Info frame states its length; for others, libsndfile estimates it and stops there.
    counted = frames < 1 << 62 and (container != "MP3" or _states_length(path, head))
    in_parts = len(parts) > 1 or any((part.frames or 0) > frames + 1152 for part in parts)

    def blocks(sound: soundfile.SoundFile, stated: int | None) -> Iterator[tuple[int, Array]]:
        total, step = 0, max(min(BLOCK_FRAMES, 30 * sound.samplerate, (1 << 22) // sound.channels), 1)
        while len(block := sound.read(step, "float32", always_2d=True)):
            total += len(block)
            yield sound.samplerate, block
        if stated and total < stated - (2304 if container == "MP3" else 0):
            raise Unreadable(f"the file is truncated: {total:,} of {stated:,} samples are there")

    def source() -> Iterator[tuple[int, Array]]:
        with path.open("rb") as file:
            if not in_parts:
                with _Stream(file.fileno(), closefd=False) as sound:
                    yield from blocks(sound, frames if counted else None)
            for part in parts if in_parts else ():
                with _Stream(joined.Window(file, part)) as sound:
                    yield from blocks(sound, sound.frames if sound.frames < 1 << 62 else None)

    name = "OPUS" if encoding == "OPUS" else {"WAVEX": "WAV", "RF64": "WAV"}.get(container, container)
    meta: Meta = {"format": name, "sample_rate": rate, "channels": channels}
    if in_parts:
        meta["revised"] = 1.0
    elif frames < 1 << 62:
        meta["duration"] = frames / rate
    if pcm := re.fullmatch(r"PCM_[SU]?(\d+)", encoding):
        meta["bit_depth"] = int(pcm[1])
    elif encoding in _BITS:
        meta["bit_depth"] = _BITS[encoding]
    return Sound(source, meta)


class _Stream(soundfile.SoundFile):
    """Reads straight on. soundfile otherwise seeks after each block, which makes MP3 decoding glitch."""

    def seekable(self) -> bool:
        return False


def _states_length(path: Path, head: bytes) -> bool:
    tag = joined.tag_length(head[6:10]) if head[:3] == b"ID3" else 0
    with path.open("rb") as file:
        file.seek(tag)
        return bool(re.search(rb"Xing|Info", file.read(200)))


def _is_cut_short(path: Path, container: str, log: str) -> bool:
    """libsndfile reads what is left of these without complaint, except in its log."""
    if container == "OGG":
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 66_000, 0))
            tail = file.read()
        page = tail[tail.rfind(b"OggS\0") :]
        return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    sizes = re.findall(r"^\s*(?:data|SSND|Data Size|Riff size|riff)\s*: (\d+) \(should be (\d+)\)", log, re.MULTILINE)
    return any(int(there) + 16 < int(stated) < _UNKNOWN_LENGTH for stated, there in sizes)
