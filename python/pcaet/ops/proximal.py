"""Proximal operators."""

from ..runtime import checks
from ..runtime.backend import Array
from ._call import Call


@checks.public
def prox_tv(
    volume: Array,
    weight: float,
    *,
    iterations: int = 15,
    nonnegative: bool = False,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """Approach ``argmin ½‖u - volume‖² + weight·TV(u)`` by fast gradient projection.

    The total variation is isotropic, from forward differences with no wrap-around.

    Parameters
    ----------
    volume
        ``[z, y, x]``.
    weight
        In the volume's units.
    iterations
        Steps of Beck and Teboulle's method, from a zero dual field.
    nonnegative
        Minimise over ``u ≥ 0``.
    """
    return run_prox_tv(Call(threads, volume=volume, out=out), weight, iterations, nonnegative)


def run_prox_tv(call: Call, weight: float, iterations: int, nonnegative: bool) -> Array:
    """`prox_tv` of the call's ``volume``."""
    weight = checks.number("weight", weight, least=0)
    iterations = checks.integer("iterations", iterations)
    volume = call.array("volume", "z, y, x")
    out = call.out(volume.shape)
    call.kernels.prox_tv(volume, weight, iterations, bool(nonnegative), out)
    return out


@checks.public
def prox_l1(
    volume: Array,
    weight: float,
    *,
    nonnegative: bool = False,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """``argmin ½‖u - volume‖² + weight·‖u‖₁``, over ``u ≥ 0`` if `nonnegative`.

    The volume is ``[z, y, x]``. The weight is in its units, and zero gives positivity alone.
    """
    call = Call(threads, volume=volume, out=out)
    weight = checks.number("weight", weight, least=0)
    volume = call.array("volume", "z, y, x")
    out = call.out(volume.shape)
    call.kernels.prox_l1(volume, weight, bool(nonnegative), out)
    return out
