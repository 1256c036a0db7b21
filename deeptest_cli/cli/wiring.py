"""Turns a plain function into a command: groups of shared flags are spliced in, and errors get exit code 2."""

import dataclasses
import glob
import inspect
import os
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from deeptest_cli.errors import UserError, first_line

from .console import complain

TROUBLE = 2
NO_SHELL_GLOBS = os.name == "nt"
_PATHS = ("sets", "inputs", "shards")


class _Worded:
    """Typer shows a Python type, such as <list[str]>, beside an argument and --help. Our words say enough."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if parameter.param_type_name == "argument" or parameter.is_flag:
                parameter.display_type_rich = lambda ctx: None
        return parameters


class Command(_Worded, TyperCommand):
    pass


class Group(_Worded, TyperGroup):
    pass


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """A parameter whose type is a dataclass stands for that class's fields, each a flag."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(function).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)

    def command(**values: Any) -> None:
        values |= {name: _expanded(values[name]) for name in _PATHS if name in values and NO_SHELL_GLOBS}
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        try:
            function(**values)
        except typer.Exit:
            raise
        except Exception as error:
            if os.environ.get("DEEPTEST_DEBUG"):
                raise
            complain(_for_user(error))
            raise typer.Exit(TROUBLE) from None

    command.__doc__ = function.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    )
    return command


def _expanded(paths: list[Any]) -> list[Any]:
    """Windows leaves globs to the program. Click would expand those of --include and --by too, so we do it instead."""
    typed = [os.path.expanduser(path) for path in paths]
    found = [match for path in typed for match in ([] if os.path.lexists(path) else sorted(glob.glob(path))) or [path]]
    return list(map(type(paths[0]), found))


def _for_user(error: Exception) -> UserError:
    from deeptest_cli.stats.result import InputError

    if isinstance(error, UserError):
        return error
    if isinstance(error, InputError):
        return UserError(str(error))
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return UserError("this machine ran out of memory.", "Use fewer rows, or lower --workers or --batch-size.")
    if isinstance(error, OSError):
        return UserError(f"{error.filename or 'a file'}: {first_line(error)}.", "Check that file and its disk.")
    return UserError(
        f"unexpected {type(error).__name__}: {first_line(error)}.",
        "This is a fault in deeptest. Set DEEPTEST_DEBUG=1 for a traceback to report.",
    )
