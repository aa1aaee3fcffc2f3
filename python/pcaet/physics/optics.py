"""The electron and the microscope's lens."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from .._cpu import LEAST_ENERGY, REST_ENERGY
from .._cpu import wavelength as wavelength
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError
from . import units

#: The orders (n, m) of every axial aberration up to the fifth.
_ORDERS = tuple((n, m) for n in range(1, 6) for m in range((n + 1) % 2, n + 2, 2))
ABERRATIONS = tuple(f"C{n}{m}" for n, m in _ORDERS) + tuple(f"phi{n}{m}" for n, m in _ORDERS if m)


def interaction(energy: float) -> float:
    """The interaction parameter σ in rad/(V Å) at `energy` eV."""
    relativistic = (REST_ENERGY + energy) / (2 * REST_ENERGY + energy)
    return 2 * math.pi / (wavelength(energy) * energy) * relativistic


def checked_energy(energy: float) -> float:
    """Return `energy` in eV, refusing a value that can only have been meant as keV."""
    energy = checks.number("energy", energy, above=0)
    if energy <= LEAST_ENERGY:
        raise InputError(
            f"energy is in eV, and {energy:g} is too low for a transmission microscope",
            f"for {energy:g} keV give {energy * 1000.0:.0f}",
        )
    if not wavelength(energy):
        raise InputError(f"energy is in eV, and {energy:g} is far too large")
    return energy


def _checked_table(name: str, table: Sequence[float], noun: str, most: float) -> tuple[float, ...]:
    """Return a detector's MTF or noise spectrum, scaled to 1 at zero frequency."""
    values = checks.real_array(name, table, "frequency").astype(np.float64)
    if len(values) < 2 or abs(values[0] - 1) > 0.02 or values.min() < 0 or values.max() > most:
        raise InputError(
            f"{checks.option(name)} must be at least two {noun} between 0 and {most:g}, from 1 at "
            f"zero frequency to the one at the Nyquist frequency, got {len(values)} that start at "
            f"{values[0]:g} and lie from {values.min():g} to {values.max():g}",
            f"divide the {noun} by the one at zero frequency",
        )
    return tuple((values / values[0]).tolist())


@dataclass(frozen=True)
class Microscope:
    """The beam, the objective lens and the detector, apart from the defocus of each image.

    Parameters
    ----------
    energy
        Beam energy in eV.
    aperture
        Semi-angle of a hard-edged objective aperture in mrad, or None for no aperture.
    focal_spread
        1/e width Δ of the defocus in Å. The envelope is ``exp(-(π λ Δ q² / 2)²)``.
    convergence
        1/e semi-angle β of the illumination in mrad. The envelope is ``exp(-(β |∇χ| / 2)²)``,
        with the gradient taken over the scattering angle.
    aberrations
        Coefficients ``C12`` … ``C56`` in Å and their azimuths ``phi12`` … in radians.
    mtf
        The detector's modulation transfer at evenly spaced frequencies, from 1 at zero to its
        value at the images' Nyquist frequency, which holds beyond. None is a perfect detector.
    gain
        The counts for each electron. None leaves it to the dose, or to the images' noise.
    noise_spectrum
        The power of the shot noise, at frequencies as for `mtf`, from 1 at zero. None is white.
    readout_noise
        The rms counts of the white noise that the detector adds. In all, a pixel of mean m has the
        noise power ``gain · m · noise_spectrum(q) + readout_noise²``.
    """

    energy: float = 300e3
    aperture: float | None = None
    _: KW_ONLY
    focal_spread: float = 0.0
    convergence: float = 0.0
    aberrations: Mapping[str, float] = field(default_factory=dict, hash=False)
    mtf: Sequence[float] | None = None
    gain: float | None = None
    noise_spectrum: Sequence[float] | None = None
    readout_noise: float | None = None

    @checks.public
    def __post_init__(self) -> None:
        checked = vars(self)  # the class is frozen
        checked["energy"] = checked_energy(self.energy)
        for name in ("aperture", "gain"):
            if checked[name] is not None:
                checked[name] = checks.number(name, checked[name], above=0)
        for name in ("focal_spread", "convergence"):
            checked[name] = checks.number(name, checked[name], least=0)
        checks.instance("aberrations", self.aberrations, Mapping, "give one such as {'C30': 1e4}")
        if "cs" in map(str.lower, map(str, self.aberrations)):
            raise InputError("Cs is called C30 here", "give C30 in Å, of which 1 mm has 1e7")
        checked["aberrations"] = {
            checks.choice("an aberration", name, ABERRATIONS): checks.number(name, value)
            for name, value in self.aberrations.items()
        }
        for name, noun, most in (("mtf", "values", 1.05), ("noise_spectrum", "powers", 2)):
            if checked[name] is not None:
                checked[name] = _checked_table(name, checked[name], noun, most)
        if 0 in (self.noise_spectrum or ()):
            raise InputError(f"{checks.option('noise_spectrum')} must be above 0 everywhere")
        if self.readout_noise is not None:
            noise = checks.number("readout_noise", self.readout_noise, least=0)
            checked["readout_noise"] = noise or None
        units.check_lens(self.aperture, self.convergence, self.focal_spread, self.aberrations)

    def __repr__(self) -> str:
        given = (f"{name}={reprlib.repr(value)}" for name, value in vars(self).items() if value)
        return f"Microscope({', '.join(given)})"

    @property
    def wavelength(self) -> float:
        """The electrons' wavelength λ in Å."""
        return wavelength(self.energy)

    @property
    def interaction(self) -> float:
        """The interaction constant σ in rad/(V Å)."""
        return interaction(self.energy)


#: The names of a microscope's fields, and the units of those that are one number. Files, the
#: import and the commands take their lists from these.
FIELDS = tuple(item.name for item in fields(Microscope))
UNITS = {
    "energy": "eV",
    "aperture": "mrad",
    "focal_spread": "Å",
    "convergence": "mrad",
    "gain": "counts for each electron",
    "readout_noise": "counts rms",
}


def check_microscope(microscope: object) -> None:
    """Refuse anything but a `Microscope`."""
    checks.instance("microscope", microscope, Microscope)


def cutoff(microscope: Microscope) -> float:
    """The highest spatial frequency that the aperture passes, in 1/Å."""
    if microscope.aperture is None:
        return math.inf
    return microscope.aperture * 1e-3 / microscope.wavelength


def frequencies(shape: tuple[int, ...], sampling: tuple[float, float]) -> tuple[Floats, Floats]:
    """The frequencies (qy, qx) in 1/Å of a grid's FFT, as a column and a row."""
    qy, qx = (np.fft.fftfreq(n, d).astype(np.float64) for n, d in zip(shape, sampling, strict=True))
    return qy[:, None], qx[None, :]


def aberration_phase(
    microscope: Microscope, qy: Floats, qx: Floats, defocus: float = 0.0
) -> tuple[Floats, NDArray[np.complex128]]:
    """The aberration phase χ in radians, and the ray displacement ``∇χ / 2π`` in Å as x + iy."""
    lam = microscope.wavelength
    alpha = lam * np.hypot(qy, qx)
    azimuth = np.arctan2(qy, qx)
    chi = np.zeros(alpha.shape)
    ray = np.zeros(alpha.shape, np.complex128)
    for n, m in _ORDERS:
        size = microscope.aberrations.get(f"C{n}{m}", 0.0) - (defocus if (n, m) == (1, 0) else 0.0)
        if size:
            turn = m * (azimuth - microscope.aberrations.get(f"phi{n}{m}", 0.0))
            chi += 2 * np.pi / lam * size * alpha ** (n + 1) * np.cos(turn) / (n + 1)
            ray += size * alpha**n * (np.cos(turn) - 1j * m / (n + 1) * np.sin(turn))
    return chi, ray * np.exp(1j * azimuth)


def even_phase(microscope: Microscope, qy: Floats, qx: Floats) -> Floats:
    """The even part of χ, which alone makes Thon rings: coma and its like cancel between ±q."""
    return (aberration_phase(microscope, qy, qx)[0] + aberration_phase(microscope, -qy, -qx)[0]) / 2


def passband(microscope: Microscope, qy: Floats, qx: Floats) -> Floats:
    """The aperture times the focal-spread envelope: the damping that no defocus changes."""
    q2 = qy**2 + qx**2
    spread = np.pi * microscope.wavelength * microscope.focal_spread * q2 / 2
    return np.where(q2 <= cutoff(microscope) ** 2, np.exp(-(spread**2)), 0.0)


def ray_damping(microscope: Microscope) -> float:
    """The factor c in 1/Å that makes the convergence envelope ``exp(-|c · ray|²)``."""
    return math.pi * microscope.convergence * 1e-3 / microscope.wavelength


def transfer_function(
    microscope: Microscope, qy: Floats, qx: Floats, defocus: float
) -> NDArray[np.complex128]:
    """What the lens multiplies the wave's spectrum by at `defocus` Å."""
    chi, ray = aberration_phase(microscope, qy, qx, defocus)
    envelope = passband(microscope, qy, qx) * np.exp(-(np.abs(ray_damping(microscope) * ray) ** 2))
    return np.asarray(envelope * np.exp(-1j * chi))


def delocalisation(microscope: Microscope, defocus: Floats, q_max: float) -> float:
    """How far in Å the lens moves any frequency up to `q_max` that it passes, at any `defocus`."""
    radius = np.linspace(0, min(q_max, cutoff(microscope)) * (1 - 1e-9), 33)[:, None]
    azimuth = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    qy, qx = radius * np.sin(azimuth), radius * np.cos(azimuth)
    reach = 0.0
    for value in (defocus.min(), defocus.max()):
        passed = np.abs(transfer_function(microscope, qy, qx, value)) > 0.01
        ray = aberration_phase(microscope, qy, qx, value)[1]
        reach = max(reach, float(np.abs(ray[passed]).max()))
    return reach


def phase_contrast(microscope: Microscope, qy: Floats, qx: Floats, defocus: float) -> Floats:
    """The squared change of an image's amplitude for each radian of a weak phase grating."""
    ahead = transfer_function(microscope, qy, qx, defocus)
    behind = transfer_function(microscope, -qy, -qx, defocus)
    return np.asarray(np.abs(ahead - behind.conj()) ** 2 / 4)
