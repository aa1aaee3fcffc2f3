"""The projected potential of an atom, in the form that the deposit kernels take.

Every element at every thermal width is a combination of the same six Gaussians, band-limited to
the grid so that an atom looks the same wherever it sits between pixels.

See "From atoms to images" in docs/method.md.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks, limits
from ..runtime.arrays import Floats
from ..runtime.checks import InputError

if TYPE_CHECKING:
    from ase import Atoms

TERMS = 6
POWERS = 6
#: The rms displacement along each axis in Å that is typical of a solid at room temperature.
THERMAL_SIGMA = 0.08
#: An atom scatters onto a high-angle detector in proportion to about this power of Z.
Z_EXPONENT = 1.7

_VOLT_SQUARE_ANGSTROM = 47.87801  # h² / 2π m e, from a scattering factor to a potential
_LAST_ELEMENT = 98  # of the International Tables' fits
_TABLE_LIMIT = 4.0  # 1/Å, to which those fits hold
_REACH = 4.0  # Å; wider windows hold more of the alkali metals' tails, and cost their area
_COMPACT_TERMS = 4
_COMPACT_REACH = 2.3  # Å, which holds nearly all of a silicon atom that an image shows
_COMPACT_WINDOW = 14  # pixels at least
_LEAST_WINDOW = 24  # pixels, which the band limit's own ringing needs
# Chebyshev's nodes, at which the profiles are fitted as polynomials in an atom's offset.
_OFFSETS = np.cos(np.pi * (np.arange(16) + 0.5) / 16) / 2
# Where the contrast of an atomic-resolution image lies, in 1/Å.
_BAND = np.linspace(0.3, 0.9, 7)


def check_elements(numbers: NDArray[np.integer]) -> None:
    """Refuse atomic numbers that have no scattering factor."""
    unknown = numbers[(numbers < 1) | (numbers > _LAST_ELEMENT)]
    if unknown.size:
        raise InputError(
            f"no electron scattering factor for atomic number {unknown[0]}, an unknown "
            f"element; use elements from H (1) to Cf ({_LAST_ELEMENT})"
        )


def checked_atoms(atoms: Atoms) -> tuple[Floats, NDArray[np.int64]]:
    """The positions and atomic numbers of a structure that can scatter."""
    checks.atoms("atoms", atoms)
    if len(atoms) == 0:
        raise InputError("the structure is empty; it needs at least one atom")
    limits.check("the structure", len(atoms), "atoms")
    check_elements(atoms.numbers)
    return atoms.get_positions(), atoms.get_atomic_numbers()


def check_whole(name: object, atoms: Atoms) -> None:
    """Doubt sites that are partly occupied, unless their occupancies are a refinement's result."""
    if "species_probability" in atoms.arrays:
        return
    for title, values in atoms.arrays.items():
        shares = title.lower() in ("occ", "occupancy", "occupancies") and values.dtype.kind == "f"
        if shares and ((values > 0) & (values < 0.99)).any():
            checks.warn(
                f"{name} has partly occupied sites, and each would count as one whole atom; keep "
                f"the atoms that are there, and set their {title} to 1",
                checks.DoubtWarning,
            )


def _gaussians(number: int) -> tuple[Floats, Floats]:
    """A resting atom as five Gaussians: their integrals in V Å³, and their variances in Å²."""
    import gemmi

    heights, spreads = np.reshape(gemmi.Element(int(number)).c4322.get_coefs(), (2, 5))
    return _VOLT_SQUARE_ANGSTROM * heights, spreads / (8 * np.pi**2)


def form_factor(number: int, q: Floats) -> Floats:
    """The Fourier transform of a resting atom's potential in V Å³, at frequencies `q` in 1/Å."""
    heights, variances = _gaussians(number)
    return np.exp(-2 * np.pi**2 * np.multiply.outer(q**2, variances)) @ heights


def absorptive_factor(number: int, sigmas: Floats, q: Floats) -> tuple[Floats, Floats]:
    """``[sigma, q]``: the transform of half the variance of a vibrating atom's projected potential.

    The mean of exp(iσv) over the vibration is exp(iσ⟨v⟩ - σ² (⟨v²⟩ - ⟨v⟩²) / 2) to second order, so
    σ times this is the absorptive potential of the Einstein model. Both squares are sums over pairs
    of the atom's Gaussians. The second array is the derivative by the rms displacement `sigmas`.
    """
    heights, variances = _gaussians(number)
    first, second = np.triu_indices(len(heights))
    pairs = heights[first] * heights[second] * np.where(first == second, 1, 2) / (4 * np.pi)
    rate = -2 * np.pi**2 * q**2
    motion = sigmas[:, None, None] ** 2
    a, b = variances[first, None], variances[second, None]
    mean_square = np.exp(rate * (a * b / (a + b) + motion)) / (a + b)
    total = a + b + 2 * motion
    product = (a + motion) * (b + motion) / total
    square_mean = np.exp(rate * product) / total
    by_motion = rate * mean_square - (rate * (1 - 2 * product / total) - 2 / total) * square_mean
    return pairs @ (mean_square - square_mean), 2 * sigmas[:, None] * (pairs @ by_motion)


def contrast(number: int) -> float:
    """How strongly an element shows, on an arbitrary scale."""
    return float(form_factor(number, _BAND) @ _BAND**2)


def checked_species(species: Sequence[str] | str, name: str = "species") -> NDArray[np.int64]:
    """The atomic numbers of symbols (a list, or one string with commas), faintest first."""
    from ase.data import atomic_numbers

    given = species.split(",") if isinstance(species, str) else species
    symbols = [str(symbol).strip() for symbol in (given if np.iterable(given) else [given])]
    for symbol in symbols:
        if not atomic_numbers.get(symbol):
            raise InputError(
                f"{name} has {symbol!r}, which is no element; give symbols such as O,Si"
            )
    if not symbols or len(set(symbols)) < len(symbols):
        raise InputError(f"{name} must name each element once, got {symbols}")
    limits.check(name, len(symbols), "elements")
    numbers = np.array([atomic_numbers[symbol] for symbol in symbols], np.int64)
    check_elements(numbers)
    return numbers[np.argsort([contrast(number) for number in numbers])]


def blur(sigma: float | Floats, q: Floats) -> Floats:
    """The transforms ``[..., q]`` of unit Gaussians of rms width `sigma` Å."""
    return np.asarray(np.exp(-2 * np.pi**2 * np.multiply.outer(sigma, q) ** 2))


@dataclass(frozen=True, eq=False)
class Basis:
    """The six terms on one grid.

    Attributes
    ----------
    profiles
        ``[term, power, pixel]`` in 1/Å, as ``csrc/common/atoms.hpp`` describes.
    widths
        The Gaussians' rms widths in Å.
    q, fit
        ``spectrum(q) @ fit`` gives the coefficients of an atom with that radial spectrum.
    interaction
        σ in rad/(V Å), for the six more coefficients of an absorptive potential. 0 for none.
    """

    profiles: Floats
    widths: Floats
    q: Floats
    fit: Floats
    interaction: float = 0.0

    def coefficients(self, numbers: NDArray[np.integer], sigmas: Floats) -> tuple[Floats, Floats]:
        """``[atom, term]`` in V Å³, and the derivatives by each atom's thermal width."""
        values, slopes = np.empty((2, len(numbers), 2 * TERMS if self.interaction else TERMS))
        for number in np.unique(numbers):
            chosen = numbers == number
            widths, index = np.unique(sigmas[chosen], return_inverse=True)
            spectra = form_factor(number, self.q) * blur(widths, self.q)
            values[chosen, :TERMS] = (spectra @ self.fit)[index]
            rates = -4 * np.pi**2 * np.outer(widths, self.q**2)
            slopes[chosen, :TERMS] = (rates * spectra @ self.fit)[index]
            if self.interaction:
                parts = self.interaction * np.array(absorptive_factor(number, widths, self.q))
                values[chosen, TERMS:], slopes[chosen, TERMS:] = (parts @ self.fit)[:, index]
        return values, slopes


def _window(half: int) -> Floats:
    """``[offset, pixel]``: the distance in pixels from an atom to each pixel of its window."""
    return np.arange(2 * half) - (half - 0.5) - _OFFSETS[:, None]


def _polynomials(samples: Floats) -> Floats:
    """Profiles ``[term, power, pixel]`` from their values ``[term, offset, pixel]``."""
    return np.linalg.pinv(np.vander(_OFFSETS, POWERS, increasing=True)) @ samples


def _profiles(widths: Floats, sampling: float) -> Floats:
    half = max(round(_REACH / sampling), _LEAST_WINDOW // 2)
    # A soft edge below the Nyquist frequency, as sharp as the window can hold.
    edge = 0.45 / sampling
    softness = 0.68 / (half * sampling)
    q, dq = np.linspace(0, edge + 5 * softness, 16 * half, retstep=True)
    taper = np.array([math.erfc((value - edge) / softness) / 2 for value in q])
    taper[0] /= 2  # the trapezoid rule's end
    pixels = _window(half)
    waves = np.cos(2 * np.pi * sampling * np.multiply.outer(pixels, q))
    samples = np.einsum("opq,tq->top", waves, 2 * dq * taper * blur(widths, q))
    samples *= np.sin(np.pi / 2 * np.minimum(half - np.abs(pixels), 1)) ** 2  # no step at the ends
    return _polynomials(samples)


@functools.lru_cache(maxsize=8)
def basis(sampling: float) -> Basis:
    """The basis for a grid of `sampling` Å."""
    limit = min(0.6 / sampling, _TABLE_LIMIT)
    widths = np.geomspace(min(0.24 / limit, 0.2), 1.15, TERMS)
    q = np.linspace(0, max(limit, 1.0), 160)
    weights = 0.15 + np.minimum(q, 1.0)  # evens out the relative error, as spectra fall with q
    fit = weights[:, None] * np.linalg.pinv(blur(widths, q) * weights)
    return Basis(_profiles(widths, sampling), widths, q, fit)


@dataclass(frozen=True, eq=False)
class Footprint:
    """What the kernels lay down: `profiles` with the coefficients ``terms @ mixing``."""

    profiles: Floats
    mixing: Floats


@functools.lru_cache(maxsize=8)
def compact_footprint(sampling: float, band: float, fresnel: float) -> Footprint:
    """Four terms in a small window, which give the six of `basis` up to `band` in 1/Å.

    Each profile is a least-squares filter design: a Gaussian within the band, zero where it would
    alias into the band, and only loosely held in between. `fresnel` is the wavelength times the
    distance between slices. Sharing an atom between two damps it by sinc²(fresnel q² / 2) on
    average, which the mixing undoes.
    """
    half = max(round(_COMPACT_REACH / sampling), _COMPACT_WINDOW // 2)
    reach = half * sampling
    nyquist = 0.5 / sampling
    band = min(max(band, 0.9), 0.8 * nyquist)
    # These widths fit the elements from carbon up best, for bands of 1 to 2.5 / Å.
    widths = np.geomspace(0.15 / math.sqrt(max(band, 0.5)), 0.83, _COMPACT_TERMS)
    # A profile is a sum of cosines that vanish at the ends of the window.
    rates = (np.arange(2 * half + 2) + 0.5) / (2 * reach)

    def transforms(q: Floats) -> Floats:
        lobes = (np.sinc(2 * reach * np.add.outer(q, sign * rates)) for sign in (1, -1))
        return np.asarray(reach * sum(lobes))

    q = np.linspace(0, 3 * nyquist, 64 * half)
    passing = np.clip((2 * nyquist - band - q) / (2 * (nyquist - band)), 0, 1)
    weights = np.where(passing % 1 == 0, 1, 0.03)
    wanted = blur(widths, q) * np.sin(np.pi / 2 * passing) ** 2 * weights
    amplitudes = np.linalg.lstsq(transforms(q) * weights[:, None], wanted.T)[0]
    cosines = np.cos(2 * np.pi * sampling * np.multiply.outer(_window(half), rates))
    profiles = _polynomials(np.einsum("opk,kt->top", cosines, amplitudes))

    q = np.linspace(0, nyquist, 100)
    azimuths = (np.arange(3) + 0.5) * np.pi / 12
    along_x, along_y = (transforms(np.outer(f(azimuths), q)) @ amplitudes for f in (np.cos, np.sin))
    spectra = np.mean(along_x * along_y, axis=0).T * np.sinc(fresnel * q**2 / 2) ** 2
    weights = (0.15 + np.minimum(q, 1.0)) * np.where(q <= band, 1, 0.02)
    mixing = blur(basis(sampling).widths, q) * weights @ np.linalg.pinv(spectra * weights)
    return Footprint(profiles, mixing)
