"""Recordings, as a stream of mono blocks, so that an hour takes no more memory than a second."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from deeptest_cli.arrays import Array
from deeptest_cli.errors import missing_extra

from .contract import Meta, ReadOptions, Unreadable, decoding, head_of

MOST_HOURS = 72
RATES = (50, 2_000_000)
BLOCK_FRAMES = 1 << 16
_BITS = {"FLOAT": 32, "DOUBLE": 64, "ULAW": 8, "ALAW": 8}
_UNKNOWN_LENGTH = 0x7FFF0000  # programs that write to a pipe put a size this large in the header


@dataclass(frozen=True)
class Sound:
    source: Callable[[], Iterator[Array]]
    """Gives frames × channels, from the start, each time it is called."""
    rate: int
    meta: Meta
    notes: tuple[str, ...] = ()

    def blocks(self, rate: int) -> Iterator[Array]:
        """The mean of the channels at this rate, as float32 with full scale at 1. May raise Unreadable."""
        resampler = None if rate == self.rate else soxr.ResampleStream(self.rate, rate, 1)
        frames = given = 0
        with decoding("audio"):
            for block in self.source():
                if not np.isfinite(block).all():
                    raise Unreadable("it holds NaN or infinite samples")
                frames += len(block)
                _check_length(frames / self.rate)
                mono = block.mean(axis=1, dtype=np.float32)
                converted = resampler.resample_chunk(mono) if resampler else mono
                given += len(converted)
                yield converted
            if frames == 0:
                raise Unreadable("it holds no samples")
            if resampler:
                rest = resampler.resample_chunk(np.zeros(0, np.float32), last=True)
                yield rest if given + len(rest) else mono[:1]


def read(path: Path, options: ReadOptions) -> Sound:
    head = head_of(path)
    with decoding("audio"):
        # libsndfile goes first: ffmpeg reads big-endian WAV as little-endian, without an error.
        is_aac = head[4:8] == b"ftyp" or head[:2] in (b"\xff\xf1", b"\xff\xf9")
        sound = _read_mp4(path) if is_aac or path.suffix.lower() == ".aac" else _read_sndfile(path, head)
    if not RATES[0] <= sound.rate <= RATES[1]:
        raise Unreadable(f"a sample rate of {sound.rate:,} Hz is outside {RATES[0]} to {RATES[1]:,} Hz")
    return sound


def _check_length(seconds: float) -> None:
    if seconds > MOST_HOURS * 3600:
        raise Unreadable(f"{seconds / 3600:,.0f} hours is over the limit of {MOST_HOURS}; split the recording")


def _read_sndfile(path: Path, head: bytes) -> Sound:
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
    # Only an MP3 with a Xing or Info frame states its length; for others, libsndfile estimates it.
    counted = frames < 1 << 62 and (container != "MP3" or _states_length(path, head))
    if frames < 1 << 62:
        _check_length(frames / rate)

    def source() -> Iterator[Array]:
        total = 0
        step = max(min(BLOCK_FRAMES, 30 * rate, (1 << 22) // channels), 1)
        with path.open("rb") as file, _Stream(file.fileno(), closefd=False) as sound:
            while len(block := sound.read(step, "float32", always_2d=True)):
                total += len(block)
                yield block
        if counted and total < frames - (2304 if container == "MP3" else 0):
            raise Unreadable(f"the file is truncated: {total:,} of {frames:,} samples are there")

    name = "OPUS" if encoding == "OPUS" else {"WAVEX": "WAV", "RF64": "WAV"}.get(container, container)
    meta: Meta = {"format": name, "sample_rate": rate, "channels": channels}
    if frames < 1 << 62:
        meta["duration"] = frames / rate
    if pcm := re.fullmatch(r"PCM_[SU]?(\d+)", encoding):
        meta["bit_depth"] = int(pcm[1])
    elif encoding in _BITS:
        meta["bit_depth"] = _BITS[encoding]
    return Sound(source, rate, meta)


class _Stream(soundfile.SoundFile):
    """Reads straight on. soundfile otherwise seeks after each block, which makes MP3 decoding glitch."""

    def seekable(self) -> bool:
        return False


def _states_length(path: Path, head: bytes) -> bool:
    tag = 10 + sum(byte << 7 * (3 - place) for place, byte in enumerate(head[6:10])) if head[:3] == b"ID3" else 0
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


def _read_mp4(path: Path) -> Sound:
    try:
        import av
    except ImportError:
        raise Unreadable(missing_extra("m4a", "reading M4A")) from None

    def container(file: Any) -> Any:
        # Naming the demuxer keeps ffmpeg from following a playlist to other files or hosts.
        return av.open(file, format="mp4" if head_of(path)[4:8] == b"ftyp" else "aac")

    with path.open("rb") as file, container(file) as opened:
        if not opened.streams.audio:
            raise Unreadable("it holds no audio stream")
        stream = opened.streams.audio[0]
        seconds = float((stream.duration or 0) * stream.time_base)
        rate, channels, packets = stream.rate, stream.channels, stream.frames
    _check_length(seconds)

    def source() -> Iterator[Array]:
        total = 0
        planar = av.AudioResampler(format="fltp", rate=rate)
        with path.open("rb") as file, container(file) as opened:
            for frame in opened.decode(audio=0):
                for converted in planar.resample(frame):
                    total += converted.samples
                    yield converted.to_ndarray().T
        if packets and total < seconds * rate - 8192:
            raise Unreadable(f"the file is truncated: {total / rate:.1f} of {seconds:.1f} seconds are there")

    return Sound(source, rate, {"format": "M4A", "sample_rate": rate, "channels": channels, "duration": seconds})
