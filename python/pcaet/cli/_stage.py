"""What ``pcaet reconstruct`` and ``pcaet refine`` share: their files, from first check to last."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import io
from ..pipeline import files
from ..runtime.checks import InputError
from ..runtime.mpi import communicator_of
from ..runtime.signals import DeferredSignals
from ._outputs import beside, claim
from ._resuming import resumable


def run_stage(
    work: Callable[..., Any],
    inputs: list[Path],
    series: Path,
    output: Path,
    alignment: Path | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Check the outputs, do work that a signal may stop, and write what it has made.

    Parameters
    ----------
    work
        Takes the series and the options. Returns a potential or atoms.
    inputs
        The files, beside the series, that `work` is made from.
    """
    comm = options.get("comm")
    checkpoint = options["checkpoint"] = options["checkpoint"] or files.checkpoint_beside(output)
    data = [series, *inputs]
    others = [*files.volume_files(options).values(), *filter(None, [alignment])]
    extras = {
        beside(output, "_alignment.h5"): options["align"],
        beside(output, "_substrate.xyz"): options.get("substrate"),
    }
    outputs = [output, *filter(extras.get, extras)]
    with communicator_of(comm) as ranks:
        quiet |= ranks.rank > 0
        writing = claim(outputs, data, others, stale=[] if ranks.rank else [checkpoint])
        io.check_output(checkpoint, data + others)
        if checkpoint.resolve() in [path.resolve() for path in outputs]:
            raise InputError(f"{checkpoint} is also an output", "choose another checkpoint")
        load = io.load_series if options["align"] else io.load_counts  # --align finds the gain
        images = load(series, lazy=True)
        if alignment:
            images = io.load_alignment(alignment).apply(images)
        options |= files.open_volumes(options, images)
    with resumable(checkpoint):
        product = work(images, progress=not quiet, **options)
    found = getattr(product, "info", None) or vars(product)
    products = product, found.get("alignment"), found.get("substrate")
    with DeferredSignals() as signals:
        files.store(dict(zip([output, *extras], products, strict=True)), writing, quiet, comm)
        signals.pending.clear()  # nothing is left to stop
    files.require_success(product)
