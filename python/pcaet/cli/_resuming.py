"""Stopping a command on a signal, and the checkpoint file from which it goes on."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click


class Stop:
    """Within this block SIGTERM acts as Ctrl-C does. `status` is the shell's for the signal."""

    status = 128 + signal.SIGINT

    def __enter__(self) -> Stop:
        self._hook = sys.unraisablehook
        if threading.current_thread() is threading.main_thread():
            sys.unraisablehook = self._unraisable
            if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
                signal.signal(signal.SIGTERM, self._terminate)
        return self

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook = self._hook
        if signal.getsignal(signal.SIGTERM) == self._terminate:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def _terminate(self, number: int, _: object) -> None:
        self.status = 128 + number
        raise KeyboardInterrupt

    def _unraisable(self, event: sys.UnraisableHookArgs) -> None:
        """Python drops an exception that lands in a finaliser, so the signal is sent again."""
        if event.exc_type is not KeyboardInterrupt:
            self._hook(event)
            return
        threading.Timer(0.01, signal.raise_signal, [self.status - 128]).start()


@contextmanager
def resumable(*checkpoints: Path) -> Iterator[None]:
    """On an interruption, say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        saved = [f"the work is saved in {path}; " for path in checkpoints if path.exists()]
        raise click.Abort(
            f"stopped; {''.join(saved)}repeat the command with --resume to go on"
        ) from None
