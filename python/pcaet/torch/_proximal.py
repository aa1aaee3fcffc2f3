"""The proximal operator of total variation."""

from typing import Any

from torch import Tensor

from ..ops.proximal import run_prox_tv
from ..runtime import checks
from . import _arguments
from ._call import TensorCall, define, stream


def _kernel(volume: Tensor, *options: Any) -> Tensor:
    with stream(volume.device):
        call = TensorCall(options[-1], volume=volume)
        return call.tensor(run_prox_tv(call, *options[:-1]))


_prox_tv = define(
    "prox_tv",
    "(Tensor volume, float weight, SymInt iterations, bool nonnegative, SymInt? threads) -> Tensor",
    _kernel,
    lambda volume, *_: volume.new_empty(volume.shape),
)


@checks.public
def prox_tv(
    volume: Tensor,
    weight: float,
    *,
    iterations: int = 15,
    nonnegative: bool = False,
    out: Tensor | None = None,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.prox_tv` of a tensor ``[z, y, x]``. It has no gradient, and `out` may be it."""
    result = _prox_tv(_arguments.volume(volume), weight, iterations, bool(nonnegative), threads)
    return _arguments.deliver(result, out)
