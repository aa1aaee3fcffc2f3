"""Write docs/reference.md from the docstrings. It needs torch, to import pcaet.torch.

python scripts/make_reference.py
"""

from __future__ import annotations

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from pcaet import cli

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
MODULES = (
    "pcaet",
    "pcaet.ops",
    "pcaet.reference",
    "pcaet.torch",
    "pcaet.operators",
    "pcaet.report",
)
HEAD = """# Reference

Every public name, and then every [command](#commands). Unless an entry says otherwise, units, axes
and signs are those of the [conventions](conventions.md). `scripts/make_reference.py` writes this
page from the docstrings."""


def docstring(name: str, thing: Any) -> str:
    """The docstring that was written for `thing` itself."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text or text.startswith(name.rpartition(".")[2] + "("):  # a dataclass makes one up
        raise SystemExit(f"{name} has no docstring")
    return text


def markdown(text: str) -> str:
    """A numpydoc docstring, with each section as a list."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", text.replace("``", "`"), flags=re.M)
    parts = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*)\n((?: .*\n|\n)*)", body.strip() + "\n", flags=re.M)
        items = [
            f"- `{names}`: {' '.join(words.split())}" if words.strip() else f"- {names}"
            for names, words in entries
        ]
        parts += [*([] if title == "Parameters" else [f"{title}:"]), "\n".join(items)]
    return "\n\n".join(parts)


def signature(name: str, thing: Any) -> str:
    """The call, with its defaults and without annotations."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f"{name}({thing.__base__.__name__})"
    found = inspect.signature(thing)
    shown = [p for p in found.parameters.values() if not p.name.startswith(("self", "_"))]
    bare = [p.replace(annotation=p.empty) for p in shown]
    return f"{name}{found.replace(parameters=bare, return_annotation=found.empty)}"


def members(name: str, owner: type) -> Iterator[str]:
    """A class's public methods and properties."""
    for member, thing in vars(owner).items():
        function = getattr(thing, "__func__", thing)
        if member.startswith("_") or not (
            inspect.isfunction(function) or isinstance(thing, property)
        ):
            continue
        call = member if isinstance(thing, property) else signature(member, getattr(owner, member))
        yield f"**`.{call}`** {markdown(docstring(f'{name}.{member}', function))}"


def entries(module: Any) -> Iterator[str]:
    yield f"## {module.__name__}"
    yield markdown(docstring(module.__name__, module))
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    if module.__name__ == "pcaet.reference":  # each of its docstrings only points to the op
        for name in names:
            docstring(f"reference.{name}", getattr(module, name))
        yield textwrap.fill(", ".join(f"`{name}`" for name in names) + ".", 100)
        return
    for name in sorted(names, key=str.lower):
        thing, full = getattr(module, name), f"{module.__name__}.{name}"
        yield f"### `{full.removeprefix('pcaet.')}`"
        if name == "__version__":
            yield "The library's version, as text."
            continue
        yield f"`{signature(name, thing)}`"
        yield markdown(docstring(full, thing))
        if inspect.isclass(thing):
            yield from members(full, thing)


def commands() -> Iterator[str]:
    """Each command's ``--help``."""
    yield "## Commands"
    group = click.Context(
        cli.pcaet, None, "pcaet", terminal_width=100, **cli.pcaet.context_settings
    )
    for name in cli.pcaet.list_commands(group):
        command = cli.pcaet.get_command(group, name)
        assert command
        yield f"### `pcaet {name}`"
        text = command.get_help(click.Context(command, group, name))
        options = text.rpartition("\n")[0]  # The last line is --help itself.
        yield f"```text\n{options}\n```"


def page() -> str:
    parts = [part for name in MODULES for part in entries(importlib.import_module(name))]
    return "\n\n".join([HEAD, *parts, *commands()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
