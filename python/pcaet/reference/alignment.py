"""The whole image model, and the gradients of its losses by all that alignment refines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.fft import fft2, ifft2

from ..physics import optics
from ..physics.optics import Microscope
from ._arrays import Values
from .propagation import INTENSITY_FLOOR, multislice


def through_specimen(
    phases: Values,
    spacing: Values,
    energy: float,
    sampling: float,
    absorption: float = 0.0,
    attenuation: Values | float = 0.0,
    wave: Values | float = 1.0,
) -> tuple[Values, Callable[[Values], tuple[Values, Values, Values]]]:
    """The exit wave, and a function that carries a loss's gradient by it back.

    That gives the gradients by the phases, the attenuation and the incident wave.
    """
    transmissions = np.exp((1j - absorption) * np.asarray(phases, float) - attenuation)
    vacuum = np.zeros((1, *phases.shape[1:]))

    def travel(psi: Values, distance: float) -> Values:
        return multislice(vacuum, energy=energy, pixel_size=sampling, spacing=distance, wave=psi)

    psi = np.asarray(wave, complex)
    transmitted = []
    for transmission, distance in zip(transmissions, spacing, strict=True):
        transmitted.append(transmission * psi)
        psi = travel(transmitted[-1], distance)

    def pull_back(back: Values) -> tuple[Values, Values, Values]:
        products = np.empty(phases.shape, complex)
        for m in reversed(range(len(phases))):
            back = travel(back, -spacing[m])
            products[m] = transmitted[m].conj() * back
            back = transmissions[m].conj() * back
        return products.imag - absorption * products.real, -products.real, back

    return psi, pull_back


def diffuse_background(attenuation: Values, transfer: Values) -> Values:
    """The background that slices of attenuation give, on the period of its `transfer` function."""
    return np.asarray(ifft2(transfer * fft2(np.sum(attenuation, axis=0), transfer.shape)).real)


def pixel_losses(loss: str, intensity: Values, measured: Values) -> tuple[Values, Values]:
    """The loss of each pixel and its derivative by the intensity. See ``csrc/common/wave.hpp``."""
    measured = np.asarray(measured, float)
    if loss == "linear":
        return measured * intensity, measured
    counted = measured >= 0
    moving = counted & (intensity >= 0)
    intensity = np.maximum(intensity, 0) + INTENSITY_FLOOR
    if loss == "amplitude":
        error = np.sqrt(intensity) - measured
        return counted * error**2, moving * error / np.sqrt(intensity)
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
    #: An intensity on the wave's grid, which arrives beside the wave: see `diffuse_background`.
    background: Values | None = None

    def image(self, exit_wave: Values) -> Values:
        """The intensity."""
        return self._field(exit_wave)[: self.shape[0], : self.shape[1]]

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
        losses, slopes = self._losses(exit_wave, measured, loss)
        transfer = self._transfer(exit_wave.shape)
        wave = ifft2(transfer * fft2(exit_wave))
        by_spectrum = fft2(2 * self._spread(wave.shape, slopes) * wave)
        # The loss changes by the real part of the sum of this times δ log(transfer).
        products = by_spectrum.conj() * fft2(wave) / wave.size
        gradient = [np.sum(products * change).real for change in self._changes(wave.shape, terms)]
        return float(losses.sum()), ifft2(transfer.conj() * by_spectrum), np.array(gradient)

    def blur_gradient(self, exit_wave: Values, measured: Values, loss: str) -> Values:
        """The loss's gradient by the logarithm of the detector's modulation at each frequency."""
        field = self._field(exit_wave)
        slopes = self._losses(exit_wave, measured, loss)[1]
        return np.asarray((fft2(slopes, field.shape).conj() * fft2(field)).real / field.size)

    def background_gradient(self, exit_wave: Values, measured: Values, loss: str) -> Values:
        """The loss's gradient by the background."""
        by_intensity = self._spread(exit_wave.shape, self._losses(exit_wave, measured, loss)[1])
        return np.asarray(
            self.gain * ifft2(self._shift(exit_wave.shape).conj() * fft2(by_intensity)).real
        )

    def _spread(self, shape: tuple[int, ...], slopes: Values) -> Values:
        """A gradient by the image as one by the intensity on the wave's grid."""
        by_intensity = np.zeros(shape)
        field = by_intensity[:: self.stride, :: self.stride]
        field[: self.shape[0], : self.shape[1]] = slopes
        field[...] = self._blur(field)  # the blur is its own transpose
        return by_intensity

    def _field(self, exit_wave: Values) -> Values:
        wave = ifft2(self._transfer(exit_wave.shape) * fft2(exit_wave))
        intensity = np.abs(wave) ** 2
        if self.background is not None:
            intensity += self.gain * ifft2(self._shift(wave.shape) * fft2(self.background)).real
        return self._blur(intensity[:: self.stride, :: self.stride])

    def _losses(self, exit_wave: Values, measured: Values, loss: str) -> tuple[Values, Values]:
        """As `pixel_losses`. With a noise spectrum it is r times r convolved with the weights."""
        image = self.image(exit_wave)
        if self.noise_spectrum is None or loss != "amplitude":
            return pixel_losses(loss, image, measured)
        amplitude = np.sqrt(np.maximum(image, 0) + INTENSITY_FLOOR)
        residual = (measured >= 0) * (amplitude - measured)
        field = exit_wave[:: self.stride, :: self.stride].shape
        q = np.hypot(*optics.frequencies(field, (1.0, 1.0)))
        weighted = ifft2(
            optics.noise_weights(self.noise_spectrum, q, 1.0) * fft2(residual, field)
        ).real
        weighted = weighted[: self.shape[0], : self.shape[1]]
        return residual * weighted, (measured >= 0) * (image >= 0) * weighted / amplitude

    def _shift(self, shape: tuple[int, ...]) -> Values:
        qy, qx = optics.frequencies(shape, (self.sampling, self.sampling))
        corner = (np.subtract(shape, 1) - np.subtract(self.shape, 1) * self.stride) / 2
        y, x = corner * self.sampling - self.shift[::-1]
        return np.asarray(np.exp(2j * np.pi * (qy * y + qx * x)))

    def _transfer(self, shape: tuple[int, ...]) -> Values:
        qy, qx = optics.frequencies(shape, (self.sampling, self.sampling))
        lens = optics.transfer_function(self.microscope, qy, qx, self.defocus)
        return np.asarray(np.sqrt(self.gain) * lens * self._shift(shape))

    def _blur(self, field: Values) -> Values:
        pixel_size = self.sampling * self.stride
        q = np.hypot(*optics.frequencies(field.shape, (pixel_size, pixel_size)))
        return np.asarray(
            ifft2(optics.modulation(self.microscope, q, pixel_size) * fft2(field)).real
        )

    def _changes(
        self, shape: tuple[int, ...], terms: Sequence[tuple[int, int, complex]]
    ) -> list[Values | float]:
        """The derivative of log(transfer) by each unknown."""
        qy, qx = optics.frequencies(shape, (self.sampling, self.sampling))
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


def slope(values: Values, axis: int) -> Values:
    """The sixth-order central difference, with zeros beyond the ends."""
    stencil = np.array([1, -9, 45, 0, -45, 9, -1]) / 60
    return np.apply_along_axis(lambda line: np.convolve(line, stencil)[3:-3], axis, values)


def plane_moments(slices: Values, gradient: Values) -> Values:
    """``[plane, sum]``, as ``csrc/common/rigid.hpp`` defines them."""
    s = np.asarray(slices, float)
    g = np.asarray(gradient, float)
    y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in s.shape[1:]), indexing="ij")
    by_y, by_x = (slope(s, axis) for axis in (1, 2))
    fx = -g * by_x
    fy = -g * by_y
    w = by_x**2 + by_y**2
    fz = s * (np.gradient(g, axis=0) if len(g) > 1 else 0)
    sums = [fx, fy, fz, x * fy - y * fx, x * fz, y * fz, w, w * x, w * y, w * (x**2 + y**2)]
    return np.asarray(np.sum(sums, axis=(2, 3)).T)
