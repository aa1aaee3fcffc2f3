"""Choosing the back end."""

from typing import Any

from . import checks, cuda, dlpack, gpus
from .backend import Array, Backend
from .checks import InputError
from .cpu import CpuBackend, thread_count

DEVICES = ("auto", "cpu", "cuda")


def for_device(device: str, threads: int | None, gpu: int | None = None) -> Backend:
    """The back end that a ``device=`` argument asks for. Its `name` tells what "auto" took.

    `gpu` is an index modulo the machine's GPUs, and that one becomes current. By default the
    current one is taken.
    """
    checks.choice("device", device, DEVICES)
    threads = thread_count(threads)
    if device != "cpu":
        try:
            return cuda.CudaBackend(None if gpu is None else gpus.make_current(gpu))
        except gpus.Unavailable as error:
            if device == "cuda":
                raise InputError(f"device 'cuda' is not available: {error}") from None
            if gpus.gpu_is_present():
                message = f"a GPU is present, but the CPU is used: {error}"
                checks.warn(message, RuntimeWarning)
    return CpuBackend(threads)


def for_arrays(threads: int | None, arrays: dict[str, Any]) -> tuple[Backend, dict[str, Array]]:
    """The back end that holds `arrays`, and each as that back end's array type, uncopied."""
    on_gpu = [name for name, value in arrays.items() if cuda.is_device_array(value)]
    if not on_gpu:
        on_host = {name: dlpack.on_host(name, value) for name, value in arrays.items()}
        return CpuBackend(threads), on_host

    thread_count(threads)  # a bad number is refused on any device
    for name in on_gpu:
        dlpack.refuse_tracked(name, arrays[name])
    first = on_gpu[0]
    try:
        adopted = {name: cuda.adopt(name, arrays[name]) for name in on_gpu}
        places = {name: f"cuda:{array.device.id}" for name, array in adopted.items()}
        for name in arrays:
            if places.get(name) != places[first]:
                raise InputError(
                    f"{first} is on {places[first]} and {name} is on "
                    f"{places.get(name, 'the host')}; move them to one device"
                )
        return cuda.CudaBackend(adopted[first].device.id), adopted
    except gpus.Unavailable as error:
        raise InputError(f"{first} is a CUDA array, but {error}") from None
