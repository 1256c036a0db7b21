"""What the Python functions return."""

import json
from dataclasses import dataclass
from typing import Any

from deeptest_cli.analyses.finding import Finding
from deeptest_cli.analyses.screen import Screening
from deeptest_cli.stats.result import Caution

from . import documents, screens, terminal
from .text import json_text, plain


class _Document:
    """Each key of the JSON is an attribute."""

    def _document(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The document that the command prints under `--json`."""
        return json.loads(json_text(self._document()))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name != "finding" and name in (document := self.to_dict()):
            return document[name]
        raise AttributeError(f"a result has no attribute {name!r}")


@dataclass(frozen=True, repr=False)
class Verdict(_Document):
    """The result of `compare`. It prints as the command's text, and each key of its JSON is an attribute."""

    finding: Finding

    @property
    def p_value(self) -> float:
        return self.finding.result.p_value

    @property
    def reject(self) -> bool:
        return self.finding.reject

    @property
    def warnings(self) -> list[Caution]:
        return self.finding.warnings

    def _document(self) -> dict[str, Any]:
        return documents.finding_document(self.finding)

    def __repr__(self) -> str:
        return "\n".join(map(plain, terminal.finding_lines(self.finding)))


@dataclass(frozen=True, repr=False)
class Screen(_Document):
    """The result of `screen`. It prints as the command's text, and each key of its JSON is an attribute."""

    finding: Screening

    @property
    def warnings(self) -> list[Caution]:
        return list(self.finding.warnings)

    def _document(self) -> dict[str, Any]:
        return screens.document(self.finding)

    def __repr__(self) -> str:
        return "\n".join(map(plain, screens.lines(self.finding)))
