"""The devices that the kernel tests run on.

Each has `name`, which is what ``device=`` takes, and `ops`, which takes and gives numpy arrays.
"""

import inspect
import sys

import numpy as np

from pcaet import _cpu, ops
from pcaet.runtime import gpus

SWITCHES = ("PCAET_CUFFT_CALLBACKS", "PCAET_CUDA_GRAPHS")


class Cpu:
    """One instruction set."""

    name = "cpu"
    ops = ops

    def __init__(self, instruction_set):
        self.label = instruction_set

    def activate(self, monkeypatch):
        monkeypatch.setenv("PCAET_ISA", self.label)


class CudaOps:
    """`pcaet.ops`, with the arrays sent to the device and the results fetched back."""

    ARRAYS = frozenset(
        ("volume", "slices", "images", "phases", "probes", "cotangent", "wave", "amplitudes", "out")
    )

    def __init__(self, cupy):
        self._cupy = cupy

    def __getattr__(self, name):
        function = getattr(ops, name)
        signature = inspect.signature(function)

        def call(*args, **kwargs):
            arguments = signature.bind(*args, **kwargs).arguments
            for key in self.ARRAYS & arguments.keys():
                if arguments[key] is not None:
                    arguments[key] = self._cupy.asarray(arguments[key])
            if "device" in signature.parameters:
                arguments["device"] = "cuda"
            result = function(**arguments)
            if isinstance(result, tuple):
                return tuple(part.get() if hasattr(part, "get") else part for part in result)
            assert not isinstance(result, np.ndarray)
            return result.get()

        return call


class Gpu:
    """The machine's own GPU: plain, with no callbacks or graphs, or fused, as by default."""

    name = "cuda"

    def __init__(self, form):
        self.label, self.fused = f"cuda-{form}", form == "fused"

    @property
    def cupy(self):
        return gpus.runtime().cupy

    @property
    def ops(self):
        return CudaOps(self.cupy)

    def activate(self, monkeypatch):
        for variable in SWITCHES:
            monkeypatch.setenv(variable, "" if self.fused else "0")

    def fault(self):
        """The error, if there has been one, after which CUDA refuses all work of this process."""
        try:
            self.cupy.cuda.runtime.deviceSynchronize()
        except RuntimeError as error:
            return str(error)
        return None


class StandIn(Gpu):
    """The CUDA sources on the host, with threads and blocks run in one of two orders.

    Forward, it runs as a user's GPU does by default. Reversed, it keeps the kernels out of cuFFT,
    and its stream does not wait for the legacy one.
    """

    def __init__(self, order):
        self.label, self._reversed = f"standin-{order}", order == "reversed"

    def activate(self, monkeypatch):
        from standin import cupy, module

        for variable in SWITCHES:
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setattr(gpus, "_search", lambda: gpus.Runtime(module.module(), cupy))
        self.state = state = module.state()
        cupy.reset()
        state.devices = 1
        state.reversed = self._reversed
        state.dry = state.fft_flaw = 0
        state.stream = -1
        if self._reversed:
            monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "0")
            cupy.cuda.Stream(non_blocking=True).use()


def _gpus():
    try:
        gpus.runtime()
    except gpus.Unavailable:
        return []
    return [Gpu("plain"), Gpu("fused")]


# The stand-in's fibres and page faults are written for Linux.
STAND_INS = [StandIn("forward"), StandIn("reversed")] if sys.platform == "linux" else []
GPUS = _gpus()
CUDA_DEVICES = STAND_INS + GPUS
DEVICES = [Cpu(name) for name in _cpu.instruction_sets()] + CUDA_DEVICES
