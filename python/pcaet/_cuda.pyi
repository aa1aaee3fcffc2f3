from collections.abc import Callable

from . import _kernels
from ._kernels import Multislice as Multislice

class Kernels(_kernels.Kernels):
    def __init__(
        self,
        device: int,
        stream: int,
        allocate: Callable[[int], _kernels.Array],
        callbacks: bool,
        /,
    ) -> None: ...

def device_count() -> int: ...
def describe_device(device: int, /) -> str: ...
def describe_libraries() -> str: ...
def callback_fatbin() -> bytes: ...
