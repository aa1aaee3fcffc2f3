"""The precision that an experiment allows, from the Cramér-Rao bound.

It uses the Fisher information that gives refined atoms their error bars (docs/method.md).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .models.modes import MODES
from .models.views import Views
from .physics import geometry, scattering
from .physics.optics import Microscope
from .physics.series import PHASE, PROJECTION, TiltSeries, checked_geometry
from .refinement.coupling import Relaxation
from .refinement.information import Information
from .runtime import checks
from .runtime.arrays import Floats
from .scoring.score import PM_PER_ANGSTROM
from .simulation.dark_field import PROBE_SIGMA, probed
from .simulation.images import SAMPLING, simulate

if TYPE_CHECKING:
    from ase import Atoms
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Precision:
    """What the images can tell of the atoms of one species.

    Attributes
    ----------
    sigma
        The rms error along (x, y, z), in pm.
    position_error
        The mean 3D error in pm, as `compare` gives it.
    signal_to_noise
        How many standard deviations of the noise lie between one atom and a vacancy.
    mistaken
        The percentage of the atoms that would be taken for another of the species.
    """

    symbol: str
    atoms: int
    sigma: tuple[float, ...]
    position_error: float
    signal_to_noise: float
    mistaken: float


def predict(
    atoms: Atoms,
    tilt_angles: ArrayLike,
    defocus: ArrayLike,
    dose: float,
    pixel_size: float,
    microscope: Microscope,
    thermal_sigma: float,
    contrast: str = PHASE,
) -> list[Precision]:
    """For each species, faintest first. The arguments are those of `simulate`."""
    from ase.data import chemical_symbols
    from scipy.special import ndtr

    positions, numbers = scattering.checked_atoms(atoms)
    mode = MODES[contrast]
    if not mode.has_lens:
        microscope, defocus = Microscope(), 0
    angles, defoci = checked_geometry(tilt_angles, defocus)
    pixel_size = checks.number("pixel_size", pixel_size, above=0)
    electrons = checks.number("dose", dose, above=0) / defoci.size * pixel_size**2
    electrons = checks.number("the dose on one pixel", electrons, above=0)
    readout = ((microscope.readout_noise or 0) / (microscope.gain or 1)) ** 2 / electrons
    # Every atom is taken to be in every image, so one pixel can stand for each.
    series = TiltSeries(
        np.ones((*defoci.shape, 1, 1)), angles, defoci, pixel_size, microscope, contrast=contrast
    )
    noise = tuple(np.add(microscope.noise_spectrum or (1, 1), readout))
    views = replace(Views.of(series), noise_spectrum=noise)
    basis = scattering.basis(SAMPLING)
    information = Information(views, electrons, basis)
    width = checks.number("thermal_sigma", thermal_sigma, least=0)
    species = np.array(sorted(set(numbers.tolist()), key=mode.brightness))
    weights = np.ones(len(atoms))
    if mode.has_lens:
        kinds = basis.coefficients(species, np.full(len(species), width))[0]
    else:
        kinds = probed(basis, species, width)
        weights = _shot_weights(atoms, tilt_angles, pixel_size, width)

    crowding = Relaxation(information, kinds.mean(axis=0), positions, np.ones(len(atoms), bool))
    widening = crowding.of_variances() / weights[:, None]
    alone = information.position_variances(kinds)
    # An atom is mistaken if the noise takes it half way to the next species on either side.
    gaps = np.pad(information.of_change(np.diff(kinds, axis=0)), 1, constant_values=np.inf)
    found = []
    for index, number in enumerate(species):
        members = numbers == number
        sigma = PM_PER_ANGSTROM * np.sqrt(alone[index] * widening[members].mean(axis=0))
        weight = np.median(weights[members])
        crossings = ndtr(-np.sqrt(weight * gaps[index : index + 2]) / 2)
        found.append(
            Precision(
                symbol=chemical_symbols[number],
                atoms=int(members.sum()),
                sigma=tuple(sigma.tolist()),
                position_error=mean_distance(sigma),
                signal_to_noise=float(np.sqrt(weight * information.of_change(kinds[index]))),
                mistaken=100 * float(crossings.sum()),
            )
        )
    return found


def mean_distance(sigma: Floats) -> float:
    """The mean length of a normal vector with these three standard deviations.

    It is the mean of χ₃, √(8 / π), times that of ``|sigma · u|`` over the directions u, which is
    Carlson's elliptic integral R_G of the variances.
    """
    from scipy.special import elliprg

    return float(np.sqrt(8 / np.pi) * elliprg(*sigma**2))


def _shot_weights(atoms: Atoms, tilts: ArrayLike, pixel_size: float, width: float) -> Floats:
    """``[atom]``: the mean of 1 / 4μ over the tilts, for the dark field μ about the atom.

    A pixel's variance is μ / electrons, where `Information` has 1 / 4 electrons.
    """
    atoms = atoms[:]
    atoms.positions -= atoms.positions.mean(axis=0)
    blur = math.hypot(width, width, PROBE_SIGMA)  # the atom's own image, once more
    series = simulate(
        atoms,
        tilt_angles=tilts,
        pixel_size=pixel_size,
        thermal_sigma=blur,
        contrast=PROJECTION,
        dose=None,
        device="cpu",
    )
    turns = geometry.rotations(geometry.stage_angles(series.tilt_angles))
    middle = np.array(series.images.shape[:1:-1])[:, None] / 2
    weights = np.zeros(len(atoms))
    for tilt, turn in enumerate(turns):
        x, y = (turn[:2] @ atoms.positions.T / pixel_size + middle).astype(np.intp)
        weights += 0.25 / series.images[tilt][0, y, x]
    return weights / len(turns)
