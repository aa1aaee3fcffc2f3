"""Rotate and bin one volume of more than 2³¹ voxels, and check every value.

    python bench/large.py

The default side of 1,300 needs 18 GB. Exits with 1 if any result is wrong.
"""

import argparse
import sys

import numpy as np

from pcaet import ops
from pcaet.runtime import memory
from pcaet.runtime.checks import InputError

ANGLE, FACTOR, TOLERANCE = 33.0, 10, 1e-5


def agrees(name, actual, plane, weights):
    """Compare with ``plane[z, 1, x] * weights[y, 1]``, and print the largest errors."""
    plane, scale = plane.astype(np.float32), np.abs(plane).max() * weights.max()
    pairs = zip(actual, plane, strict=True)
    errors = np.array([np.abs(found - row * weights).max() for found, row in pairs]) / scale
    beyond = errors[-(-(2**31) // actual[0].size) :]
    note = f", and {beyond.max():.1e} in {len(beyond)} planes beyond 2³¹" if len(beyond) else ""
    print(f"{name}: largest error {errors.max():.1e}{note}", flush=True)
    return errors.max() <= TOLERANCE


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=1300)
    side = parser.parse_args().side
    try:
        memory.require(8.3 * side**3, "a pair of volumes", "give a smaller --side")
    except InputError as error:
        parser.error(str(error))
    print(f"{side}³ = {side**3:,} voxels, {side**3 / 2**31:.3g} times 2³¹")

    # No op here mixes y. So the volume is one plane times a weight for each y, and the same op on
    # that plane alone, whose indices are small, gives what to expect.
    rng = np.random.default_rng(0)
    plane = rng.standard_normal((side, 1, side), np.float32)
    weights = rng.uniform(0.5, 1, (side, 1)).astype(np.float32)
    volume, turned = plane * weights, ops.rotate(plane, ANGLE)
    binned = ops.bin_slices(turned, FACTOR)

    rotated = ops.rotate(volume, ANGLE)
    passed = agrees("rotate", rotated, turned, weights)
    del volume
    passed &= agrees("bin_slices", slices := ops.bin_slices(rotated, FACTOR), binned, weights)
    expected = ops.project(turned, -ANGLE, FACTOR)
    passed &= agrees("project", ops.project(rotated, -ANGLE, FACTOR), expected, weights)
    ops.bin_slices_adjoint(slices, FACTOR, side, out=rotated)
    expected = ops.bin_slices_adjoint(binned, FACTOR, side)
    passed &= agrees("bin_slices_adjoint", rotated, expected, weights)
    ops.project_adjoint(slices, ANGLE, FACTOR, side, out=rotated)
    expected = ops.project_adjoint(binned, ANGLE, FACTOR, side)
    passed &= agrees("project_adjoint", rotated, expected, weights)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
