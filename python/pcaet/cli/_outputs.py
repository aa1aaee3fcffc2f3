"""Which files a command may replace."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import click

from ..io import origin
from ..io.atomic import check_output, together
from ._options import forced


def beside(output: Path, ending: str) -> Path:
    """The file NAME + `ending` next to an output, which need not have been checked yet."""
    return output.parent / (output.stem + ending)


def claim(
    outputs: list[Path],
    data: list[Path],
    others: Iterable[Path | None] = (),
    recipe: object = None,
    stale: Iterable[Path] = (),
) -> AbstractContextManager[None]:
    """Check the main output and its side files. Write them within the block that is returned.

    Without ``--force`` a file is replaced only if it was made from the same `data` and `recipe`, or
    is the output that the user has named, or was written together with that. `others` are further
    inputs, which must not be overwritten. The `stale` files are removed as the outputs are written.
    """
    context = click.get_current_context()
    inputs = [*data, *filter(None, others)]
    for path in outputs:
        check_output(path, inputs)
    marks = [origin.mark(data, recipe)]
    context.call_on_close(partial(origin.MARK.reset, origin.MARK.set(marks[0])))
    if context.get_parameter_source("output") is click.core.ParameterSource.COMMANDLINE:
        named, *outputs = outputs
        marks += filter(None, [origin.mark_of(named)])

    def check() -> None:
        for path in outputs:
            if path.exists() and not forced() and origin.mark_of(path) not in marks:
                raise origin.taken(path)

    @contextmanager
    def writing() -> Iterator[None]:
        with together(stale):
            yield
            check()  # Another command may have been quicker.

    check()
    return writing()
