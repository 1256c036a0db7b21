"""Keeping the cache under its limit: the least recently used entries go first, and never what a command is using."""

import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from deeptest_cli.errors import UserError

from . import cache
from .atomic import scratch_name

DEFAULT_LIMIT = "10GB"
ROOM = 0.9  # of the limit, to which the cache is cut back, so that the next run need not look again
HEARTBEAT, SILENCE = 60, 600  # seconds
_STARTED = time.time() - 2  # some file systems keep times to two seconds


def limit() -> int | None:
    """In bytes, or None for no limit."""
    text = os.environ.get("DEEPTEST_CACHE_LIMIT") or DEFAULT_LIMIT
    if text.lower() == "none":
        return None
    found = re.fullmatch(r"(\d+\.?\d*) *([kmgt]?)(i?)b?", text.strip().lower())
    if not found:
        raise UserError(
            f"DEEPTEST_CACHE_LIMIT is {text!r}, which is no size.", "Give one such as 500MB or 20GB, or none."
        )
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))


@contextmanager
def in_use(folder: Path) -> Iterator[None]:
    """Other commands leave `folder` alone meanwhile, on any machine. Afterwards the cache is cut back to its limit."""
    most, done = limit(), threading.Event()
    lease = scratch_name(cache.folder() / "work" / f"{folder.name}.lease")

    def renew() -> None:
        while True:
            with suppress(OSError):
                lease.parent.mkdir(parents=True, exist_ok=True)
                lease.touch()
            if done.wait(HEARTBEAT):
                return

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            lease.unlink()
    if most is not None:
        with suppress(OSError):
            trim(most)


def _leased() -> set[str]:
    """The folders of running commands. A killed command's lease lapses."""
    names = set()
    for lease in (cache.folder() / "work").glob(".*.lease.*"):
        with suppress(OSError):
            if time.time() - lease.stat().st_mtime < SILENCE:
                names.add(lease.name.split(".")[1])
            else:
                lease.unlink()
    return names


def _entries() -> Iterator[tuple[float, int, Path]]:
    for path in (*(cache.folder() / "graphs").glob("*"), *(cache.folder() / "features").glob("*/*/*")):
        with suppress(OSError):
            if re.fullmatch("[0-9a-f]{32}|[0-9a-f]{64}", path.name):
                found = path.stat()
                yield found.st_mtime, max(found.st_size, 512 * getattr(found, "st_blocks", 0)), path


def trim(most: float) -> None:
    """Listing a million entries takes long, so a running total says when it is needed."""
    if cache.tallied() <= most:
        return
    entries, leased = sorted(_entries()), _leased()
    total = sum(size for _, size, _ in entries)
    for used, size, path in entries if total > most else ():
        if total <= ROOM * most or used >= _STARTED:
            break
        # A running command may not have come to its network yet.
        if not (path.parents[1].name in leased or (leased and path.parent.name == "graphs")):
            path.unlink(missing_ok=True)
            total -= size
    cache.tally(total, anew=True)
