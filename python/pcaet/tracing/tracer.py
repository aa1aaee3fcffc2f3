"""Tracing: from a potential to atoms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..physics import scattering, units
from ..physics.cell import enclose
from ..physics.series import CONTRASTS
from ..runtime import checks
from ..runtime.arrays import Indices
from ..runtime.blas import one_blas_thread
from ..runtime.cpu import thread_count
from .blobs import AMPLITUDE, WIDTH, BlobFinder, Blobs, intensities, merge, overlap
from .species import Mixture, identify
from .threshold import FEWEST, Thresholds, half_typical, thresholds, thresholds_in_space
from .volume import Volume

if TYPE_CHECKING:
    from ase import Atoms

_FIRST_WIDTH = 0.4  # Å, from which the atoms' true width is learnt
_CLOSEST_BOND = 0.9  # Å
# Widths within which two blobs are one atom: in a clean volume, and in one whose noise or streaks
# can put a dip of a third into a single peak, as two equal Gaussians so far apart have.
_RESOLUTION = 2.8
_NOISY_RESOLUTION = 3.0
_NEIGHBOURHOOD = 3.0  # Å, over which the density of atoms outlines the specimen
_BACKGROUND_BLOCK = 4.0  # Å: wider than an atom and the gap to the next
_MOST_ROUNDS = 6
_SPARSE = 1e-3  # atoms in 1 Å³: a fiftieth of a solid's


def _outline(atoms: Blobs, shape: tuple[int, ...], voxel_size: float) -> Callable[[Blobs], Any]:
    """A test for being in the specimen: where atoms stand at a good part of their usual density."""
    from scipy.ndimage import gaussian_filter

    cell = max(_NEIGHBOURHOOD / 2 / voxel_size, 1.0)

    def cells(blobs: Blobs) -> tuple[Indices, ...]:
        return tuple(((axis + 0.5) / cell).astype(np.intp) for axis in blobs.T[:3])

    density = np.zeros([int(size / cell) + 1 for size in shape])
    np.add.at(density, cells(atoms), 1)
    gaussian_filter(density, _NEIGHBOURHOOD / voxel_size / cell, output=density)
    usual = np.quantile(density[cells(atoms)], 0.75) if len(atoms) else np.inf
    inside = density > 0.15 * usual
    return lambda blobs: inside[cells(blobs)]


def find_blobs(
    finder: BlobFinder,
    voxel_size: float,
    lightest_of: Callable[[Blobs], float],
    threshold: float | None,
    min_distance: float | None,
    bond: float,
) -> tuple[Blobs, Thresholds]:
    """The blobs that are atoms, and the thresholds on their intensity.

    Most peaks of noise lie in the vacuum, so a peak there must pass the higher threshold.
    """
    blobs = finder.peaks()
    strength = intensities(blobs)
    if threshold is None:
        cuts = thresholds(strength, lightest_of(blobs[:0]))
    else:
        cuts = Thresholds(threshold, threshold)
    strong = strength > (half_typical(strength) if cuts.doubt and len(blobs) else cuts.likely)
    inside = _outline(blobs[strong], finder.volume.shape, voxel_size)
    blobs = blobs[strong | inside(blobs)]
    blobs = finder.fit(finder.fit(blobs), 2)
    lightest = lightest_of(blobs[intensities(blobs) > cuts.likely])
    specimen = blobs[inside(blobs)]
    if threshold is None and (len(specimen) > 2 * FEWEST or not cuts.doubt):
        cuts = thresholds_in_space(specimen[:, :3] * voxel_size, intensities(specimen), lightest)
    widths = _RESOLUTION if cuts.gap else _NOISY_RESOLUTION
    # Crowded atoms look wider than they are, so the species' shortest `bond` bounds the distance.
    resolved = min(widths * finder.width * voxel_size, 0.8 * bond)
    distance = min_distance or max(resolved, _CLOSEST_BOND)

    def prune(blobs: Blobs, leniency: float = 1.0) -> Blobs:
        least = np.where(inside(blobs), cuts.likely, cuts.surely)
        return merge(blobs[intensities(blobs) > leniency * least], distance / voxel_size)

    # A heavy atom's fit takes up part of a light neighbour, so fainter residual peaks are tried.
    # With one species such a peak is only an atom's imperfect shape, and would split it in two.
    showing = 0.45 if cuts.mixed or lightest < 1 else 1.0
    blobs = finder.fit(prune(blobs, 0.8))
    for _ in range(_MOST_ROUNDS if len(blobs) else 0):
        count = len(blobs := prune(blobs))
        added = finder.peaks(blobs, showing * cuts.likely)
        blobs = np.concatenate([blobs, added[inside(added)]])
        blobs = finder.fit(prune(finder.fit(finder.fit(blobs, 2), 2), 0.8), 2)
        if len(prune(blobs)) - count <= count / 2000:
            break
    return finder.fit(prune(blobs)), cuts


def _inverted(volume: Volume) -> bool:
    """Whether a sample of the voxels reaches much further below its median than above it."""
    voxels = np.random.default_rng(0).integers(volume.shape, size=(100_000, 3))
    low, median, high = np.quantile(volume.at(voxels), [0.001, 0.5, 0.999])
    return bool(median - low > 2 * (high - median))


def _cause(finder: BlobFinder, voxel_size: float, cuts: Thresholds, given: bool) -> str:
    """Why there are next to no atoms, and what to do."""
    option = checks.option("threshold")
    if given and len(peaks := finder.peaks()):
        strongest = intensities(finder.fit(peaks[[intensities(peaks).argmax()]])).max(initial=0)
        strongest *= voxel_size**1.5
        return f"the strongest peak's intensity is {strongest:.3g}; lower {option}"
    if voxel_size > _CLOSEST_BOND:
        return (
            f"voxels of {voxel_size:g} Å are too coarse to show them; check that the size is in Å"
        )
    return (
        f"{cuts.doubt or 'no peak keeps its height when it is fitted'}; look at the volume, check "
        f"the alignment and the dose, or set {option}"
    )


@checks.public
def trace(
    potential: ArrayLike,
    voxel_size: float,
    species: Sequence[str] | None = None,
    *,
    contrast: str | None = None,
    threshold: float | None = None,
    min_distance: float | None = None,
    slab: int | None = None,
    threads: int | None = None,
) -> Atoms:
    """Find the atoms in a volume, and their species.

    Parameters
    ----------
    potential
        ``[z, y, x]``, in any unit in which atoms are positive peaks. Anything with a ``shape``
        that can be sliced will do, such as an HDF5 dataset or a memory map.
    voxel_size
        In Å.
    species
        The elements that may be present, in any order. Without them every atom is ``X``.
    contrast
        ``"phase"`` for a potential in volts, whose scale then tells the species, or
        ``"projection"``, for which only ratios do. By default whichever fits better.
    threshold
        The least ``intensity`` of an atom. By default it is set where the volume's noise ends.
    min_distance
        Sites closer than this, in Å, are one atom. By default it follows the atoms' width.
    slab
        Read and work on so many planes of z at a time, which gives the same atoms in less memory.
        By default slabs are used only if the whole volume would not fit.

    Returns
    -------
    ase.Atoms
        With positions in Å from the volume's centre, and for each atom the ``amplitude`` and rms
        ``width`` (Å) of its Gaussian, its ``intensity`` (amplitude × width^1.5) and its
        ``species_probability``. If it finds next to nothing, a warning says why.
    """
    from ase import Atoms
    from ase.data import covalent_radii

    voxel_size = checks.number("voxel_size", voxel_size, above=0)
    units.check_pixel_size("voxel_size", voxel_size)
    numbers = np.zeros(1, np.int64) if species is None else scattering.checked_species(species)
    if contrast is not None:
        checks.choice("contrast", contrast, CONTRASTS)
    unit = voxel_size**1.5  # of intensity, from voxels to Å
    if threshold is not None:
        threshold = checks.number("threshold", threshold, above=0) / unit
    if min_distance is not None:
        min_distance = checks.number("min_distance", min_distance, above=0)

    def mixture_of(blobs: Blobs) -> Mixture:
        return identify(intensities(blobs) * unit, numbers, contrast, blobs[:, :3] * voxel_size)

    def lightest_of(blobs: Blobs) -> float:
        """The lightest species' intensity over that of the brightest among `blobs`, or of any."""
        if len(numbers) == 1:
            return 1.0
        if not len(blobs):
            return float((numbers.min() / numbers.max()) ** scattering.Z_EXPONENT)
        means = mixture_of(blobs).means
        brightest = np.abs(np.log(means / intensities(blobs).max() / unit)).argmin()
        return float(means.min() / means[brightest])

    width = _FIRST_WIDTH / voxel_size
    block = max(round(_BACKGROUND_BLOCK / voxel_size), 4)
    with one_blas_thread():
        volume = Volume(potential, slab, overlap(width), block)
        finder = BlobFinder(volume, min(width, *volume.shape), thread_count(threads))
        finder.learn_shape()
        bond = np.inf if species is None else 2 * covalent_radii[numbers].min()
        limits = voxel_size, lightest_of, threshold, min_distance, bond
        blobs, cuts = find_blobs(finder, *limits)
        sparse = len(blobs) < _SPARSE * np.prod(volume.shape) * voxel_size**3
        if sparse and (cuts.doubt or not cuts.gap):
            # Noise may hide the atoms, so they are sought again through their matched filter.
            smooth = BlobFinder(volume.smoothed(width), finder.width, thread_count(threads))
            smooth.learn_shape()
            again = find_blobs(smooth, *limits)
            doubtful = again[1].doubt or again[1].by_core_alone
            if len(again[0]) > max(2 * len(blobs), FEWEST) and not doubtful:
                blobs, cuts = again

    failure = None
    if (cuts.doubt or not cuts.gap) and _inverted(volume):
        failure = (
            f"the volume has troughs in place of peaks, so its {len(blobs)} sites are "
            "probably no atoms; check its sign"
        )
    elif cuts.doubt or not len(blobs):
        found = f"only {len(blobs)} sites, which may be noise" if len(blobs) else "no atoms"
        cause = _cause(finder, voxel_size, cuts, threshold is not None)
        failure = f"found {found}: {cause}"
    elif cuts.by_core_alone:
        checks.warn(
            "the peaks fade into the noise with no gap, so the faintest atoms are "
            "uncertain; those of half the typical intensity or more were kept"
        )

    intensity = intensities(blobs) * unit
    probabilities = np.ones((len(numbers), len(blobs)))
    if len(numbers) > 1 and len(blobs):
        mixture = mixture_of(blobs)
        probabilities = mixture.probabilities(intensity)
        if not mixture.resolved():
            checks.warn(
                "the intensities do not fall into clear groups, so the species are uncertain"
            )
    positions = (blobs[:, :3] - (np.array(volume.shape) - 1) / 2)[:, ::-1] * voxel_size
    atoms = Atoms(numbers=numbers[probabilities.argmax(axis=0)], positions=positions)
    enclose(atoms)
    atoms.new_array("amplitude", blobs[:, AMPLITUDE])
    atoms.new_array("width", blobs[:, WIDTH] * voxel_size)
    atoms.new_array("intensity", intensity)
    atoms.new_array("species_probability", probabilities.max(axis=0))
    if np.isfinite(cuts.likely):
        atoms.info["threshold"] = float(cuts.likely * unit)
    if failure:
        atoms.info.update(explained=False, cause=failure)
        checks.warn(failure, checks.FitWarning)
    return atoms
