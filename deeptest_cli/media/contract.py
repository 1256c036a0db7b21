"""The reader contract. Every kind of data keeps it, and one conformance suite checks them all.

A reader is a module with `read(path, options) -> Decoded`.

1. It goes by the file's content. A wrong or upper-case extension changes nothing.
2. What it gives is canonical and finite: upright sRGB, mono at the rate asked for, or RAS voxels.
   Two lossless encodings of one thing read the same.
3. The reading depends on that file and `options` alone.
4. It reads a file whole or raises `Unreadable` with the cause. It never pads, and raises nothing else.
5. Past its size limit it refuses from the header, before it allocates.
6. `meta` holds how the file was stored, `format` included. `notes` holds each thing that was left out
   or rescaled, in words that are the same for every file, so that they can be counted.
7. It writes nothing, prints nothing and runs nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from deeptest_cli.errors import first_line

Meta = dict[str, str | float]


class Unreadable(Exception):
    """Why one file cannot be read. The caller adds the path."""


@dataclass(frozen=True)
class ReadOptions:
    intensity: str = "auto"
    background: str = "white"
    volume: str | None = None


class Decoded(Protocol):
    @property
    def meta(self) -> Meta: ...

    @property
    def notes(self) -> tuple[str, ...]: ...


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Turn whatever a decoding library raises into Unreadable."""
    try:
        yield
    except Unreadable:
        raise
    except MemoryError as error:
        raise Unreadable("too large for this machine's memory") from error
    except Exception as error:
        raise Unreadable(f"damaged or unsupported {what} ({first_line(error)})") from error


def head_of(path: Path, size: int = 600) -> bytes:
    """The first bytes of a file that exists and is not empty."""
    try:
        with path.open("rb") as file:
            head = file.read(size)
    except FileNotFoundError as error:
        raise Unreadable("a link to a missing file" if path.is_symlink() else "no such file") from error
    except OSError as error:
        raise Unreadable(first_line(error).lower()) from error
    if not head:
        raise Unreadable("the file is empty")
    return head


def read(kind: str, path: Path, options: ReadOptions) -> Any:
    """Decode a file with the reader of its kind: a Picture, a Sound or a Scan."""
    return import_module(f"deeptest_cli.media.{kind}").read(path, options)
