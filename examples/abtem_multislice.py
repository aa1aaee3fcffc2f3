"""Send a plane wave through an abTEM potential with pcaet, and compare with abTEM's exit wave."""

import abtem
import numpy as np
from abtem.core.energy import energy2sigma
from abtem.multislice import FourierMultislice
from ase.build import bulk

from pcaet import ops

ENERGY = 200e3

atoms = bulk("Si", cubic=True) * (2, 3, 6)
atoms.rattle(0.1, seed=0)
potential = abtem.Potential(atoms, gpts=(128, 192), slice_thickness=2).build(lazy=False)

# By default abTEM band-limits the wave and each slice's transmission, and pcaet does neither. Its
# default propagator is paraxial, and the second order is close to pcaet's exact one.
with abtem.config.set({"antialias.cutoff": 2.0, "fft": "numpy"}):
    beam = abtem.PlaneWave(energy=ENERGY)
    theirs = beam.multislice(potential, algorithm=FourierMultislice(order=2), lazy=False).array.T

# abTEM's slices are projected potentials in V Å, with the axes [slice, x, y].
ours = ops.multislice(
    energy2sigma(ENERGY) * potential.array.transpose(0, 2, 1),
    energy=ENERGY,
    pixel_size=potential.sampling[0],
    spacing=potential.slice_thickness,
)

scattered = np.linalg.norm(theirs - 1)
print(f"the scattered wave has an rms amplitude of {scattered / theirs.size**0.5:.2f}")
print(f"the exit waves differ by {np.linalg.norm(ours - theirs) / scattered:.4%} of it")
