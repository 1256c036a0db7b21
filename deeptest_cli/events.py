"""How the library tells whoever is watching what it is doing. This base class says nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Advance(Protocol):
    def __call__(self, steps: int = 1, status: str = "") -> None: ...


class Events:
    def note(self, message: str) -> None:
        """Something worth knowing, such as a result or a step that takes a while."""

    def warn(self, message: str) -> None:
        """Something that could change a conclusion, such as data that was left out."""

    @contextmanager
    def progress(self, title: str, total: int, unit: str) -> Iterator[Advance]:
        yield lambda steps=1, status="": None
