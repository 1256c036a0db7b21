"""The docs and the layout keep up with the code."""

import re

import pytest
import typer

from deeptest_cli.cli.main import build_app
from tests.samples import ROOT

COMMANDS = typer.main.get_command(build_app()).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_flag_is_in_the_docs(name):
    page = (ROOT / "docs/commands.md").read_text("utf-8")
    flags = [each.opts[0] for each in COMMANDS[name].params if each.param_type_name == "option"]
    assert f"`{name}" in page and [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", page)] == []


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    ("pattern", "allowed"),
    [
        (r"^\s*(import|from) (torch|timm|transformers)", {"nets", "embedding", "training", "machine.py"}),
        (r"^\s*print\(", {"cli"}),
        (
            r"^\s*(import|from) deeptest_cli",
            {
                "cli",
                "embedding",
                "media",
                "nets",
                "report",
                "store",
                "study",
                "training",
                "machine.py",
                "__init__.py",
                "__main__.py",
            },
        ),
    ],
    ids=["torch", "print", "stats stands alone"],
)
def test_layers(pattern, allowed):
    package = ROOT / "deeptest_cli"
    users = {
        path.relative_to(package).parts[0]
        for path in package.rglob("*.py")
        if re.search(pattern, path.read_text("utf-8"), re.MULTILINE)
    }
    assert users == allowed
