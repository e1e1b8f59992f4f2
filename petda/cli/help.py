"""The text of `-help`. PETSc's own cannot list options that are read from Python."""

import importlib
import textwrap
from collections.abc import Mapping
from typing import Any

from petda.options import Option

_PETSC = """\
PETSc's own options also apply, among them:
  -options_file FILE        read options from a file; later ones win
  -ksp_rtol, -ksp_max_it    the inner loop's tolerance and limit [1e-6, 10000]
  -snes_max_it              the outer loop's limit [200]
  -ksp_monitor, -snes_monitor, -ksp_view, -log_view"""


def help_text(commands: Mapping[str, str], command: str | None) -> str:
    """One command's options. With no command, the list of commands and the first one's options."""
    parts = [f"usage: petda {command or 'COMMAND'} [options]"]
    if command is None:
        parts.append("\n".join(["Commands, each with its own -help:", *(_entry(*item) for item in commands.items())]))
        command = next(iter(commands))
        parts.append(f"The options of petda {command} follow.")
    for title, options in importlib.import_module(f"petda.cli.{command}").OPTIONS.items():
        parts.append("\n".join([f"{title}:", *map(_describe, options)]))
    return "\n\n".join([*parts, _PETSC])


def _describe(option: Option[Any]) -> str:
    default = int(option.default) if isinstance(option.default, bool) else option.default
    return _entry(f"-{option.name}", option.help if default is None else f"{option.help} [{default}]")


def _entry(name: str, text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=f"  {name:<25} ", subsequent_indent=" " * 28)
