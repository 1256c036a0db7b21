"""Recordings that were joined end to end. libsndfile reads only the first, or guesses where an MP3 ends."""

import io
import mmap
from dataclasses import dataclass
from typing import IO, Any

_KILOBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}


@dataclass(frozen=True)
class Part:
    start: int
    end: int
    frames: int | None = None
    """Of an MP3 that does not state its length, as counted."""
    prefix: bytes = b""
    """A frame that states it."""


class Window(io.RawIOBase):
    """A part as a file of its own."""

    def __init__(self, file: IO[bytes], part: Part) -> None:
        self._file, self._part, self._prefix, self._at = file, part, part.prefix, 0
        self._size = len(part.prefix) + part.end - part.start

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def tell(self) -> int:
        return self._at

    def readinto(self, into: Any) -> int:
        wanted = max(min(len(into), self._size - self._at), 0)
        content = self._prefix[self._at : self._at + wanted]
        self._file.seek(self._part.start + max(self._at - len(self._prefix), 0))
        content += self._file.read(wanted - len(content))
        into[: len(content)] = content
        self._at += len(content)
        return len(content)


def parts_of(file: IO[bytes], container: str) -> list[Part]:
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return _links(content) if container == "OGG" else _runs(content) if container == "MP3" else []


def _links(content: mmap.mmap) -> list[Part]:
    """A chained Ogg file starts a link wherever a first page follows one that is not."""
    starts, at, first = [], 0, False
    while 0 <= (at := content.find(b"OggS\0", at)) <= len(content) - 27:
        if content[at + 5] & 2 and not first:
            starts.append(at)
        first, count = bool(content[at + 5] & 2), content[at + 26]
        at += 27 + count + sum(content[at + 27 : at + 27 + count])
    return [Part(start, end) for start, end in zip(starts, [*starts[1:], len(content)], strict=False)]


def _frame(header: bytes) -> tuple[int, int, tuple[int, bool]] | None:
    """A Layer III frame's bytes, where its data starts, and its rate and whether it is mono (ISO/IEC 11172-3)."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return None
    version, speed, rate, mono = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3, header[3] >> 6 == 3
    if version == 1 or speed in (0, 15) or rate == 3:
        return None
    full, rate = version == 3, (44_100, 48_000, 32_000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    size = (144_000 if full else 72_000) * _KILOBITS[full][speed] // rate + (header[2] >> 1 & 1)
    return size, 4 + ((17 if mono else 32) if full else (9 if mono else 17)), (rate, mono)


def tag_length(size: bytes) -> int:
    """Of an ID3 tag with its header, from the four bytes of seven bits that state it."""
    return 10 + sum(byte << 7 * (3 - place) for place, byte in enumerate(size))


def _runs(content: mmap.mmap) -> list[Part]:
    """A run ends at a tag, a frame that states a length, the end of that length, or a change of format."""
    parts, at = [], 0
    while 0 <= at < len(content):
        if content[at : at + 3] == b"ID3" and len(size := content[at + 6 : at + 10]) == 4 and max(size) < 128:
            at += tag_length(size)
            continue
        first = _frame(content[at : at + 4])
        second = first and _frame(content[at + first[0] : at + first[0] + 4])
        if not first or not second or second[2] != first[2]:
            places = [content.find(mark, at + 1, at + 65_536) for mark in (b"\xff", b"ID3")]
            at = min((place for place in places if place >= 0), default=at + 65_533)
            continue
        start, count, stated = at, 0, _stated(content, at, first[1])
        while (frame := _frame(content[at : at + 4])) and frame[2] == first[2] and at + frame[0] <= len(content):
            if count and (count - 1 == stated or _stated(content, at, frame[1]) is not None):
                break
            at, count = at + frame[0], count + 1
        parts.append(Part(start, at) if stated else _counted(content[start : start + 4], start, at, count))
    return parts


def _stated(content: mmap.mmap, at: int, side: int) -> int | None:
    """The frames that a Xing or Info frame says follow it; 0 if it does not say; None for a frame of sound."""
    tag = content[at + side : at + side + 12]
    return None if tag[:4] not in (b"Xing", b"Info") else int.from_bytes(tag[8:], "big") * (tag[7] & 1)


def _counted(header: bytes, start: int, end: int, count: int) -> Part:
    plain = bytes([0xFF, header[1] | 1, 0x90 | header[2] & 0x0C, header[3]])
    size, side, _ = _frame(plain) or (0, 0, None)
    prefix = (plain.ljust(side, b"\0") + b"Xing\0\0\0\1" + count.to_bytes(4, "big")).ljust(size, b"\0")
    return Part(start, end, count * (1152 if header[1] >> 3 & 3 == 3 else 576), prefix)
