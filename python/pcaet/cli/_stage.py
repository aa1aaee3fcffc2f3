"""What ``pcaet reconstruct`` and ``pcaet refine`` share: their files, from first check to last."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import io
from ..physics.alignment import Alignment
from ..physics.series import TiltSeries
from ..pipeline import files
from ..runtime.mpi import communicator_of
from ..runtime.signals import DeferredSignals
from ._options import beside
from ._resuming import resumable


class Stage:
    """One stage run as a command. It checks the outputs and opens the series.

    `options` are the command's, and `inputs` the files that it reads besides series and alignment.
    """

    def __init__(self, options: dict[str, Any], inputs: list[Path]) -> None:
        #: What is left of the options, for the stage's function.
        self.options = options = dict(options)
        series, alignment, self._output, self._quiet = map(
            options.pop, ("series", "alignment", "output", "quiet")
        )
        self._comm = options.get("comm")
        self._found = beside(self._output, "_alignment.h5")
        self._checkpoint = options["checkpoint"] or files.checkpoint_beside(self._output)
        options.update(checkpoint=self._checkpoint, progress=not self._quiet)
        self._inputs = [series, *inputs, *filter(None, [alignment])]
        self._outputs = [self._output, self._found] if options["align"] else [self._output]
        for path in self._outputs:
            io.check_output(path, self._inputs)
        load = io.load_series if options["align"] else io.load_counts  # --align finds the gain
        self.series: TiltSeries = load(series, lazy=True)
        if alignment is not None:
            self.series = io.load_alignment(alignment).apply(self.series)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around the work, which a signal may stop and ``--resume`` take up again."""
        with communicator_of(self._comm) as ranks:
            if ranks.rank == 0:
                resume = self.options["resume"]
                files.prepare_checkpoint(self._checkpoint, resume, self._inputs, self._outputs)
        with resumable(self._checkpoint):
            yield

    def finish(self, product: files.Product, alignment: Alignment | None) -> None:
        """Write the outputs, which no signal cuts short, and delete the checkpoint."""
        with DeferredSignals() as signals:
            files.store(self._output, product, self._quiet, self._comm)
            with communicator_of(self._comm) as ranks:
                if ranks.rank == 0:
                    if alignment is not None:
                        files.store(self._found, alignment, self._quiet)
                    self._checkpoint.unlink(missing_ok=True)
            signals.pending.clear()  # nothing is left to stop
