"""How a table of features is read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoleFlags:
    """Which columns are features."""
