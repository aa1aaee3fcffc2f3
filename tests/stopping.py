"""A refinement that is stopped and resumed."""

import itertools

import pytest

import pcaet
from pcaet.refinement import rounds


def after(steps):
    calls = itertools.count()
    return lambda *_: next(calls) == steps


def resumed_refinement(folder, stops, *arguments, **options):
    """The atoms, after a Ctrl-C at the first step for which ``stops(estimate, progress)`` holds."""
    advance, options = rounds.advance, options | {"checkpoint": folder / "saved"}

    def stopping(at, progress, *more):
        if stops(at, progress):
            raise KeyboardInterrupt
        return advance(at, progress, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "advance", stopping)
        with pytest.raises(KeyboardInterrupt):
            pcaet.refine(*arguments, **options)
    return pcaet.refine(*arguments, resume=True, **options)
