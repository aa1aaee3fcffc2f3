"""The lens, the detector and the losses, with the gradients by all that a fit refines.

See "From a potential to images" in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.fft import fft2, ifft2
from numpy.typing import ArrayLike

from .. import ops
from ..physics import optics, spectra
from ..physics.optics import Microscope
from ..runtime.arrays import Values
from ._arrays import defines
from .propagation import gradients, through_specimen

#: Added to an intensity, so that a dark pixel has a finite gradient.
INTENSITY_FLOOR = 1e-12


def _filtered(values: Values, factors: Values) -> Values:
    """Real values, padded with zeros to the period of the `factors` on their spectrum."""
    return ifft2(factors * fft2(values, factors.shape)).real


def _tabulated(table: Sequence[float], field: Values) -> Values:
    """A table from zero to the Nyquist frequency, at each frequency of a field."""
    return spectra.lookup(table, np.hypot(*optics.frequencies(field.shape[-2:], (0.5, 0.5))))


def pixel_losses(
    loss: str, intensity: Values, measured: Values, weights: Values | None = None
) -> tuple[Values, Values]:
    """The loss of each pixel and its derivative by the intensity. See ``csrc/common/loss.hpp``.

    Any `weights` multiply the spectrum of the amplitude's residual.
    """
    measured = np.asarray(measured, float)
    if loss == "linear":
        return measured * intensity, measured
    counted = measured >= 0
    moving = counted & (intensity >= 0)  # a blur may ring below zero
    intensity = np.maximum(intensity, 0) + INTENSITY_FLOOR
    if loss == "amplitude":
        weighted = residual = counted * (np.sqrt(intensity) - measured)
        if weights is not None:
            weighted = _filtered(residual, weights)[: len(residual), : residual.shape[1]]
        return residual * weighted, moving * weighted / np.sqrt(intensity)
    ratio = np.maximum(measured / intensity, 1e-30)
    return counted * (intensity - measured + measured * np.log(ratio)) / 2, moving * (1 - ratio) / 2


@dataclass(frozen=True)
class Shot:
    """One image of a periodic exit wave, centred on it.

    The image has `shape` pixels, each `stride` of the wave's apart, which are `sampling` Å apart.
    `shift` (x, y) moves its content, in Å.
    """

    microscope: Microscope
    sampling: float
    shape: tuple[int, ...]
    defocus: float
    shift: tuple[float, float] = (0.0, 0.0)
    gain: float = 1.0
    stride: int = 1
    #: From zero to the Nyquist frequency. It divides each frequency of the amplitude loss.
    noise_spectrum: tuple[float, ...] | None = None

    def image(self, exit_wave: Values) -> Values:
        """The intensity. Here and in `misfit`, the exit wave may be a batch."""
        return np.asarray(self._field(exit_wave)[self._crop])

    def misfit(
        self,
        exit_wave: Values,
        measured: Values,
        loss: str,
        terms: Sequence[tuple[int, int, complex]] = (),
    ) -> tuple[float, Values, Values]:
        """The loss, its gradient by the exit wave, and its gradient by the way the image is taken.

        The last is by shift x, shift y, defocus, log gain, and each of `terms`. A term (n, m, 1) is
        ``Cnm cos(m φnm)``, and (n, m, 1j) is ``Cnm sin(m φnm)``.
        """
        value, by_intensity = self._by_intensity(exit_wave, measured, loss)
        transfer = self._transfer(exit_wave)
        spectrum = transfer * fft2(exit_wave)
        by_spectrum = fft2(2 * by_intensity * ifft2(spectrum))
        # The loss changes by the real part of the sum of this times δ log(transfer).
        products = by_spectrum.conj() * spectrum / transfer.size
        gradient = [np.sum(products * change).real for change in self._changes(exit_wave, terms)]
        return value, ifft2(transfer.conj() * by_spectrum), np.array(gradient)

    def blur_gradient(self, exit_wave: Values, measured: Values, loss: str) -> Values:
        """The loss's gradient by the logarithm of the detector's modulation at each frequency."""
        field = self._field(exit_wave)
        slopes = self._losses(field, measured, loss)[1]
        return np.asarray((fft2(slopes, field.shape).conj() * fft2(field)).real / field.size)

    @property
    def _crop(self) -> Any:
        return np.s_[..., : self.shape[0], : self.shape[1]]

    def _frequencies(self, wave: Values) -> tuple[Values, Values]:
        return optics.frequencies(wave.shape[-2:], (self.sampling,) * 2)

    def _shift(self, wave: Values) -> Values:
        qy, qx = self._frequencies(wave)
        corner = (np.subtract(wave.shape[-2:], 1) - np.subtract(self.shape, 1) * self.stride) / 2
        y, x = corner * self.sampling - self.shift[::-1]
        return np.asarray(np.exp(2j * np.pi * (qy * y + qx * x)))

    def _transfer(self, wave: Values) -> Values:
        lens = optics.transfer_function(self.microscope, *self._frequencies(wave), self.defocus)
        return np.asarray(np.sqrt(self.gain) * lens * self._shift(wave))

    def _blur(self, field: Values) -> Values:
        """The detector's, over the whole period. It is its own transpose."""
        mtf = self.microscope.mtf
        return _filtered(field, _tabulated(mtf, field)) if mtf else field

    def _field(self, exit_wave: Values) -> Values:
        """What the detector records of the whole period."""
        intensity = np.abs(ifft2(self._transfer(exit_wave) * fft2(exit_wave))) ** 2
        return self._blur(intensity[..., :: self.stride, :: self.stride])

    def _losses(self, field: Values, measured: Values, loss: str) -> tuple[Values, Values]:
        weights = 1 / _tabulated(self.noise_spectrum, field) if self.noise_spectrum else None
        return pixel_losses(loss, field[self._crop], measured, weights)

    def _by_intensity(self, exit_wave: Values, measured: Values, loss: str) -> tuple[float, Values]:
        """The loss, and its gradient by the intensity on the wave's grid."""
        losses, slopes = self._losses(self._field(exit_wave), measured, loss)
        by_intensity = np.zeros(exit_wave.shape)
        by_field = by_intensity[..., :: self.stride, :: self.stride]
        by_field[self._crop] = slopes
        by_field[...] = self._blur(by_field)
        return float(losses.sum()), by_intensity

    def _changes(
        self, wave: Values, terms: Sequence[tuple[int, int, complex]]
    ) -> list[Values | float]:
        """The derivative of log(transfer) by each unknown."""
        qy, qx = self._frequencies(wave)
        ray = optics.aberration_phase(self.microscope, qy, qx, self.defocus)[1]
        damping = optics.ray_damping(self.microscope)

        def change(n: int, m: int, part: complex) -> Values:
            size = 1024  # Any will do, as χ is linear in it; 1 Å would look like a slip of unit.
            turn = {} if part == 1 else {f"phi{n}{m}": np.pi / 2 / m}
            alone = Microscope(self.microscope.energy, aberrations={f"C{n}{m}": size} | turn)
            chi, bend = optics.aberration_phase(alone, qy, qx)
            return np.asarray((-1j * chi - 2 * damping**2 * (ray.conj() * bend).real) / size)

        lens = [change(*term) for term in terms]
        return [-2j * np.pi * qx, -2j * np.pi * qy, -change(1, 0, 1), 0.5, *lens]


def _imaged(
    phases: ArrayLike,
    microscope: Microscope,
    pixel_size: float,
    defocus: ArrayLike,
    image_shape: tuple[int, ...] | None = None,
    shifts: ArrayLike | None = None,
    **beam: Any,
) -> tuple[Values, Any, list[Shot]]:
    """What `through_specimen` gives, and the shot of each defocus."""
    psi, back = through_specimen(phases, energy=microscope.energy, pixel_size=pixel_size, **beam)
    defoci = np.atleast_1d(defocus)
    moves: Any = np.full((len(defoci), 2), 0.0 if shifts is None else shifts)
    shape = image_shape or psi.shape[-2:]
    shots = [Shot(microscope, pixel_size, shape, *pair) for pair in zip(defoci, moves, strict=True)]
    return psi, back, shots


def _series_misfit(
    phases: ArrayLike, measured: ArrayLike, loss: str, wave_gradient: bool = False, **settings: Any
) -> tuple[float, Any]:
    """The summed loss of images ``[..., defocus, y, x]``, and its gradients."""
    images = np.moveaxis(np.asarray(measured), -3, 0)
    settings["image_shape"] = images.shape[-2:]
    psi, back, shots = _imaged(phases, **settings)
    each = (shot.misfit(psi, image, loss) for shot, image in zip(shots, images, strict=True))
    total, by_psi, _ = map(sum, zip(*each, strict=True))
    return total, gradients(phases, back(by_psi), wave_gradient)


@defines(ops.image_intensities)
def image_intensities(**settings: Any) -> Values:
    """See `pcaet.ops.image_intensities`."""
    psi, _, shots = _imaged(**settings)
    return np.stack([shot.image(psi) for shot in shots], axis=-3)


@defines(ops.image_intensities_gradient)
def image_intensities_gradient(cotangent: ArrayLike, **settings: Any) -> Any:
    """See `pcaet.ops.image_intensities_gradient`."""
    return _series_misfit(measured=cotangent, loss="linear", **settings)[1]


@defines(ops.amplitude_loss)
def amplitude_loss(amplitudes: ArrayLike, **settings: Any) -> tuple[float, Values]:
    """See `pcaet.ops.amplitude_loss`."""
    return _series_misfit(measured=amplitudes, loss="amplitude", **settings)
