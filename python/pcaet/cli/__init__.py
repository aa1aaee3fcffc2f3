"""The ``pcaet`` command."""

import atexit
import gc
import importlib
import keyword
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from .._version import __version__
from ..runtime.checks import FLAGS, FitError, FitWarning, InputError
from ..runtime.mpi import Command
from ._resuming import Stop

# Each is defined, under its own name, in the module of that name; a keyword gets a final "_".
_COMMANDS = (
    "import",
    "calibrate",
    "run",
    "demo",
    "reconstruct",
    "trace",
    "refine",
    "exit-wave",
    "compare",
    "plan",
    "simulate",
    "report",
    "export",
    "check",
    "bench",
)
# For an option that the command does not have.
_HINTS = {
    "--cs": "Cs is C30, as in --aberration C30=1.2mm.",
    **dict.fromkeys(("--voltage", "--kv"), "The voltage is given as in --energy 200kV."),
    **dict.fromkeys(
        ("--energy", "--defocus", "--pixel-size", "--tilt-angles", "--contrast", "--aberration"),
        "That belongs to the series, which pcaet import makes of a microscope's files.",
    ),
}


class _Commands(click.Group):
    """Imports a command only when it is wanted, to keep the start quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        name = cmd_name.replace("-", "_") + "_" * keyword.iskeyword(cmd_name)
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Until the command ends, the library's messages name its flags in place of keywords."""
        name, command, rest = super().resolve_command(ctx, args)
        options = [p for p in command.params if isinstance(p, click.Option)] if command else []
        before = FLAGS.set({str(option.name): max(option.opts, key=len) for option in options})
        ctx.call_on_close(lambda: FLAGS.reset(before))
        return name, command, rest


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="pcaet")
def pcaet() -> None:
    """Atomic electron tomography: from a tilt series to atoms, with their species and error bars.

    The images are phase-contrast HRTEM, or projections such as ADF-STEM. Start with import, which
    reads a microscope's files, and then run; or try demo.
    """


def _run(arguments: Sequence[str], stop: Stop) -> tuple[int, str | None]:
    """A command's exit status, and its one line if it failed."""
    try:
        status = pcaet.main(list(arguments), "pcaet", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2, None
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pcaet"
        hint = _HINTS.get(getattr(error, "option_name", "").lower())
        text = f"{error.message} {hint}" if hint else error.format_message()
        return 2, f"{text} See '{command} --help'."
    except InputError as error:
        error.where = arguments[0]
        return 2, str(error)
    except FitError as error:
        return 3, f"{arguments[0]}: {error}"
    except MemoryError:
        return 2, "out of memory; use a smaller shape or fewer atoms"
    except OverflowError:
        return 2, "a number is too large to compute with; check the exponents of those given"
    except (click.Abort, KeyboardInterrupt) as error:
        return stop.status, str(error) or "interrupted"
    return status if isinstance(status, int) else 0, None


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. A user's mistake exits with status 2 and one line, and a failed fit with 3."""
    if arguments is None:
        arguments = sys.argv[1:]
        atexit.register(gc.freeze)  # Collecting all the modules at the exit would take 0.2 s.
    ranks = None
    if "--mpi" in arguments:
        with suppress(InputError):  # which the command itself reports
            ranks = Command()
    prints = ranks is None or ranks.rank == 0  # all have the same messages
    shown = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if prints and str(message) not in shown:  # Several stages may check the same value.
            shown.add(str(message))
            click.echo(f"warning: {message}", err=True)

    with warnings.catch_warnings(), Stop() as stop:
        warnings.showwarning = show_once
        warnings.simplefilter("ignore", FitWarning)  # It comes again, as the error.
        try:
            status, line = _run(arguments, stop)
            text = None if line is None else f"pcaet: {' '.join(line.split())}"
        except Exception:
            if ranks is None:
                raise
            status = 1
            text = traceback.format_exc().rstrip()
    if ranks is not None:
        status, text = ranks.end(status, text)
    if text is not None and prints:
        click.echo(text, err=True)
    sys.exit(status)
