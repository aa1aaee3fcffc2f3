"""The ``pcaet`` command."""

from __future__ import annotations

import importlib
import keyword
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from .._checks import InputError
from .._version import __version__

# Each is defined, under its own name, in the module of that name; a keyword gets a final "_".
_COMMANDS = (
    "import",
    "run",
    "demo",
    "reconstruct",
    "trace",
    "refine",
    "compare",
    "simulate",
    "report",
    "check",
    "bench",
)


class _Commands(click.Group):
    """Imports a command only when it is wanted, to keep the start quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        name = cmd_name + "_" * keyword.iskeyword(cmd_name)
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pcaet")
def pcaet() -> None:
    """Phase-contrast atomic electron tomography: from a tilt series of HRTEM images to atoms."""


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"pcaet: {' '.join(message.split())}", err=True)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. A user's mistake exits with status 2 and one line."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"warning: {message}", err=True
            )
            status = pcaet.main(arguments, "pcaet", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pcaet"
        _fail(f"{error.format_message()} See '{command} --help'.", 2)
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError:
        _fail("out of memory; use a smaller shape or fewer atoms", 2)
    except click.Abort:
        _fail("interrupted", 130)
    sys.exit(status if isinstance(status, int) else 0)
