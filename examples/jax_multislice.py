"""The multislice as a JAX function, whose gradient is pcaet's own.

The kernels run on the host through a callback, so the function works under jit, grad and vmap.
Here it recovers a phase object from the waves that leave it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from pcaet import ops

PLAN = ops.MultislicePlan(energy=80e3, pixel_size=0.25, spacing=10.0)


@jax.custom_vjp
def multislice(phases, wave):
    """The exit wave of `wave` [y, x] or [wave, y, x] through `phases` [slice, y, x]."""
    return jax.pure_callback(
        lambda phases, wave: PLAN.forward(phases, wave=wave),
        jax.ShapeDtypeStruct(wave.shape, wave.dtype),
        phases,
        wave,
        vmap_method="sequential",
    )


def backward(inputs, cotangent):
    """JAX's complex cotangents are the conjugates of pcaet's and PyTorch's."""
    gradients = jax.pure_callback(
        lambda phases, wave, seed: PLAN.gradient(phases, seed, wave=wave, wave_gradient=True),
        tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs),
        *inputs,
        cotangent.conj(),
        vmap_method="sequential",
    )
    return tuple(gradient.conj() for gradient in gradients)


multislice.defvjp(lambda *inputs: (multislice(*inputs), inputs), backward)

rng = np.random.default_rng(0)
truth = jnp.asarray(0.3 * rng.random((3, 32, 32)) * (1 + 0.1j), jnp.complex64)
waves = jnp.asarray(np.exp(2j * np.pi * rng.random((12, 32, 32))), jnp.complex64)
measured = multislice(truth, waves)


def loss(phases, waves):
    return jnp.sum(jnp.abs(multislice(phases, waves) - measured) ** 2) / len(waves)


# The gradient by both inputs, against a central difference along a random direction.
point = jnp.zeros_like(truth), waves
moves = [0.01 * (rng.random(x.shape) + 1j * rng.random(x.shape)).astype(x.dtype) for x in point]
slope = sum((g * m).sum().real for g, m in zip(jax.grad(loss, (0, 1))(*point), moves, strict=True))
ahead, behind = (loss(point[0] + s * moves[0], point[1] + s * moves[1]) for s in (1, -1))
print(f"the gradient and the difference agree within {abs((ahead - behind) / 2 / slope - 1):.3%}")

step = jax.jit(lambda phases: phases - 0.2 * jax.grad(loss)(phases, waves).conj())
phases = point[0]
for _ in range(40):
    phases = step(phases)
error = jnp.linalg.norm((phases - truth).sum(0)) / jnp.linalg.norm(truth.sum(0))
print(f"the summed phases are off by {error:.3%}")
