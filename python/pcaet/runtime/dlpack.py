"""Other libraries' arrays in host memory, as numpy arrays on that same memory."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from . import checks
from .arrays import Values
from .checks import InputError


def refuse_tracked(name: str, value: Any) -> None:
    """Refuse a tensor whose gradient would silently be lost."""
    if getattr(value, "requires_grad", False):
        raise InputError(
            f"{name} requires grad; use pcaet.torch for autograd, or give {name}.detach()"
        )


def on_host(name: str, value: Any) -> Values:
    """`value` as a numpy array, with no copy if it is one or offers DLPack."""
    refuse_tracked(name, value)
    if isinstance(value, np.ndarray) or not hasattr(value, "__dlpack__"):
        return checks.host_array(name, value)
    if name != "out" and hasattr(value, "resolve_neg"):
        value = value.resolve_conj().resolve_neg()  # torch's lazy signs, which DLPack cannot carry
    flagged = False  # whether the capsule can say "read-only"

    class Exporter:
        def __dlpack__(self, **options: Any) -> Any:
            nonlocal flagged
            capsule = value.__dlpack__(**options)
            flagged = "dltensor_versioned" in repr(capsule)
            return capsule

    try:
        array = np.from_dlpack(Exporter())
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        if name != "out" and hasattr(value, "__array__"):
            return checks.host_array(name, value)
        raise InputError(f"{name} cannot be shared with numpy ({error})") from None
    if name == "out" and not flagged and not _immutable(value):
        # numpy takes every array from before DLPack 1.0 to be read-only.
        interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return array


def _immutable(value: Any) -> bool:
    """Whether an array's own view for numpy is read-only, as JAX's is."""
    try:
        return not np.asarray(value).flags.writeable
    except (RuntimeError, TypeError, ValueError):
        return False
