"""The `deeptest` command."""

import io
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import Annotated

import typer

from deeptest_cli import __version__

from .console import Console
from .flags.common import (
    Quiet,
    flag,
)
from .wiring import Command, Group, as_command

# Each is a function of that name in a module of that name.
COMMANDS = (
    "embed",
    "test",
    "screen",
    "explain",
    "power",
    "train",
    "info",
    "nets",
    "demo",
    "merge",
    "cache",
    "doctor",
    "completions",
)
INTERRUPTED = 130


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"deeptest {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, flag("Print the version.", "--version", callback=_print_version, is_eager=True)] = False,
    quiet: Quiet = False,
) -> None:
    """Do two sets of images, recordings or brain scans come from the same distribution?

    Example: deeptest test ./treated ./control
    """
    Console.always_quiet = quiet


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        name="deeptest",
        cls=Group,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_root)
    for name in names:
        app.command(name, cls=Command)(as_command(getattr(import_module(f"deeptest_cli.cli.{name}"), name)))
    return app


def _terminate(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def main() -> None:
    # A scheduler's SIGTERM unwinds like Ctrl-C, so that scratch files are removed.
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Building only the command that was named saves a tenth of a short test's time.
    named = tuple(name for name in COMMANDS if sys.argv[1:2] == [name])
    try:
        build_app(named or COMMANDS)(prog_name="deeptest", windows_expand_args=False)
    except (SystemExit, KeyboardInterrupt) as end:
        code = end.code if isinstance(end, SystemExit) else INTERRUPTED
        if isinstance(code, int) and code > 128:
            sys.stderr.flush()
            os._exit(code)  # a thread may be deep in a long decode, and nothing it holds needs closing
        raise
