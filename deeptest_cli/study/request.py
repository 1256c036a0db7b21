"""What the user can say about a study."""

from dataclasses import dataclass, field

from deeptest_cli.embedding.settings import Settings

from .columns import Sources


@dataclass(frozen=True)
class Request:
    sets: tuple[str, ...]
    settings: Settings = field(default_factory=Settings)
    """For the sets that are data, not features."""
    sources: Sources = field(default_factory=Sources)
    by: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    cut: str | None = None
    unit: str | None = None
    """'none' keeps the windows of a recording apart."""
    rows_per_unit: int | str | None = None
    strata: tuple[str, ...] = ()
    paired: bool = False
    adjust: tuple[str, ...] = ()
    allow: tuple[str, ...] = ()
