"""The array type of the reference, and the signatures that it shares with `pcaet.ops`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ..runtime.checks import P, T


def defines(op: Callable[P, Any]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a function the signature of an `op`, whose arguments and defaults it gets by name.

    It does not get those that say where to work, or where the result is to go.
    """
    signature = inspect.signature(op)

    def decorate(function: Callable[..., T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **options: P.kwargs) -> Any:
            bound = signature.bind(*args, **options)
            bound.apply_defaults()
            given = bound.arguments
            places = "out", "accumulate", "threads", "device"
            out, accumulate, *_ = (given.pop(name, None) for name in places)
            result = function(**given)
            if out is None:
                return result
            first, *others = result if isinstance(result, tuple) else [result]
            out[...] = out + first if accumulate else first
            return (out, *others) if others else out

        call.__signature__ = signature  # type: ignore[attr-defined]
        return call

    return decorate
