"""What the Python functions return."""

import json
from dataclasses import dataclass
from typing import Any

from deeptest_cli.analyses.finding import Finding
from deeptest_cli.stats.result import Caution

from . import documents, terminal
from .text import json_text, plain


@dataclass(frozen=True, repr=False)
class Verdict:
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

    def to_dict(self) -> dict[str, Any]:
        """The document that `deeptest test --json` prints."""
        return json.loads(json_text(documents.finding_document(self.finding)))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name != "finding" and name in (document := self.to_dict()):
            return document[name]
        raise AttributeError(f"a result has no attribute {name!r}")

    def __repr__(self) -> str:
        return "\n".join(map(plain, terminal.finding_lines(self.finding)))
