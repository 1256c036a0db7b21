"""Which columns of a table are features."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Roles:
    """What the user says about a table's columns."""
