"""Projections of atoms, as a scanned probe forms them. The images' arithmetic is on the host."""

from typing import Any, NamedTuple

import numpy as np

from ..ops.camera import fast_size
from ..physics import spectra
from ..runtime.arrays import Floats, Images, Values
from ..runtime.backend import Array, Backend
from .imaging import Grid, Imaging, Loss, Slices
from .projection import Projection
from .sensitivity import DEFOCUS, LENS_TERMS, LOG_GAIN
from .views import Views

# In 1/Å: the frequencies within which an atom's halo, or a high-pass filter, changes its profile.
_HALO = 0.15


def profile_terms(q: Floats) -> Floats:
    """``[term, ...]``: the functions of the frequency whose sum is the logarithm of the profile."""
    return np.array([np.ones_like(q), np.exp(-q / _HALO), q, q**2, q**4])


#: The moments of an image: its gradients, and then its curvatures, by these unknowns. They follow
#: its shifts, focus and gain. The profile's curvatures are a matrix, and `MIXED` has those by
#: the profile and the widening, which both blur.
DISTORTIONS, WIDENING, SATURATION, PROFILE, MIXED = slice(4, 6), 6, 7, slice(8, 13), 13


class Weighted(NamedTuple):
    """A tilt's images ``[frame, y, x]``, and the weights that make their noise even."""

    images: Images
    weights: Images
    #: ``[frame, 3, pixel]``: an orthonormal basis of the weighted backgrounds, which are planes.
    backgrounds: Images

    def less_background(self, values: Images) -> Images:
        """Weighted `values`, less the background that fits them best."""
        flat = values.reshape(len(values), 1, -1)
        amounts = flat @ self.backgrounds.swapaxes(1, 2)
        return np.asarray(flat - amounts @ self.backgrounds).reshape(values.shape)

    def residuals(self, predicted: Images | float) -> Images:
        return self.less_background(self.weights * (predicted - self.images))


class Probe(Projection):
    """An image is ``g (P - s P²)`` on a plane background, for the sum P of the blurred slices.

    A slice at Δ from the focus is blurred by a Gaussian of variance κΔ². The loss is the χ² of the
    weighted residual, with each frequency divided by the noise's spectrum.
    """

    moment_shape = (6, MIXED + 1)

    def __init__(self, backend: Backend, grid: Grid, loss: Loss | None) -> None:
        Imaging.__init__(self, backend, grid, loss)
        self._period = spectra.Plane(grid.period_shape, grid.sampling)
        self._field = spectra.Plane([fast_size(size) for size in grid.views.image_shape])
        self._terms = profile_terms(self._period.q).astype(np.float32)
        self._noise: object = ()
        self.set_views(grid.views)

    @staticmethod
    def workspace_bytes(grid: Grid, loss: Loss | None) -> int:
        return 24 * (grid.slice_shape[0] + 4) * grid.period_shape[0] * grid.period_shape[1]

    @staticmethod
    def weak_transfer(views: Views, qy: Floats, qx: Floats) -> tuple[Floats, Floats]:
        """The atoms are laid down band-limited, as `scattering.basis` says."""
        passed = np.maximum(np.abs(qy), np.abs(qx)) < 0.45 / views.pixel_size
        power = np.exp(2 * views.scan.profile @ profile_terms(np.hypot(qy, qx)))
        return views.defocus.shape[1] * passed * power, 0 * qy

    def set_views(self, views: Views) -> None:
        Imaging.set_views(self, views)
        self._profile = np.exp(np.tensordot(views.scan.profile, self._terms, 1)).astype(np.float32)
        if views.noise_spectrum != self._noise:
            self._noise = views.noise_spectrum
            self._whitening, self._curving = (
                (1 / spectra.lookup(self._noise, 2 * plane.q * plane.pixel_size)).astype(np.float32)
                for plane in (self._field, self._period)
            )

    def intensities(self, slices: Slices) -> Images:
        sums = self._inverse(self._spectra(slices)[0].sum(axis=1))
        saturated = np.float32(self.views.scan.saturation) * sums
        return np.asarray(self._gains(slices) * sums * (1 - saturated))

    def gradient(
        self,
        slices: Slices,
        measured: Any,
        losses: Array,
        moments: Array | None = None,
        by_blur: Array | None = None,
    ) -> None:
        from scipy.fft import irfft2, rfft2

        backend, field, period = self.backend, self._field.shape, self._period.shape
        ny, nx = self.views.image_shape
        each, transfers, depths = self._spectra(slices)
        spectrum = each.sum(axis=1)
        sums = self._inverse(spectrum)
        gains, saturated = self._gains(slices), np.float32(self.views.scan.saturation) * sums
        images = gains * sums * (1 - saturated)
        residuals = measured.residuals(images)
        pulls = irfft2(rfft2(residuals, field) * self._whitening, field)[:, :ny, :nx]
        backend.assign(losses, _dot(residuals, pulls))
        by_image = 2 * measured.weights * measured.less_background(pulls)
        by_sum = by_image * gains * (1 - 2 * saturated)
        by_spectrum = rfft2(by_sum, period)
        _, height, width = slices.potential.shape
        by_slice = irfft2((by_spectrum[:, None] * transfers.conj()).sum(axis=0), period)
        backend.kernels.copy(backend.asarray(by_slice[:, :height, :width]), slices.gradient)
        if moments is None:
            return

        # The gradients and Gauss-Newton curvatures by the image's unknowns, by Parseval's theorem.
        found = np.zeros((len(sums), *self.moment_shape))
        plane = self._period
        rate = (-2 * np.pi**2 * plane.q**2).astype(np.float32)
        along_x, along_y = (spectrum * (-2j * np.pi * q).astype("F") for q in (plane.qx, plane.qy))
        by_depth = 2 * self.views.scan.widening * depths
        focus, widening = (
            rate * np.einsum("fk,fkyx->fyx", factors.astype("F"), each)
            for factors in (by_depth, depths**2)
        )
        halves = np.where(plane.qx > 0, 2, 1).astype(np.float32) / np.float32(np.prod(period))
        by_spectrum = (by_spectrum * halves).view(np.float32)
        curving = 2 * halves * self._curving * gains**2
        changes = {0: along_x, 1: along_y, DEFOCUS: focus, WIDENING: widening, LOG_GAIN: spectrum}
        for unknown, change in changes.items():
            parts = change.view(np.float32)
            found[:, 0, unknown] = _dot(by_spectrum, parts)
            found[:, 1, unknown] = _dot((change * curving).view(np.float32), parts)
        terms = self._terms.reshape(len(self._terms), -1)
        pulled = (by_spectrum.view("F") * spectrum.conj()).real.reshape(len(sums), -1)
        found[:, 0, PROFILE] = pulled @ terms.T
        power = (curving * np.abs(spectrum) ** 2).reshape(len(sums), 1, -1)
        found[:, 1:, PROFILE] = (terms * power) @ terms.T
        mixed = (curving * (widening * spectrum.conj()).real).reshape(len(sums), -1)
        found[:, 1:, MIXED] = mixed @ terms.T
        squares = sums**2
        found[:, 0, LOG_GAIN] = _dot(by_image, images)
        found[:, 0, SATURATION] = -_dot(by_image, gains * squares)
        powers = squares.sum((1, 2), np.float64) + 1e-30
        found[:, 1, SATURATION] = 4 * found[:, 1, LOG_GAIN] * _dot(squares, squares) / powers
        if self.views.scan.distortions is not None:
            y = spectra.centred(ny) * plane.pixel_size - self._shifts[slices.tilt, :, 1:]
            moved = [np.sum(by_sum * self._inverse(change), 2) for change in (along_x, along_y)]
            found[:, 0, DISTORTIONS] = np.sum(moved * y, axis=2).T
            spread = np.sum(squares.sum(axis=2) * y**2, axis=1) / powers
            found[:, 1, DISTORTIONS] = found[:, 1, :2] * spread[:, None]
        backend.assign(moments, found)

    def sensitivity(self, moments: Floats) -> tuple[Floats, Floats]:
        gradients = np.zeros((*moments.shape[:2], 4 + len(LENS_TERMS)))
        curvatures = gradients.copy()
        gradients[..., :2], curvatures[..., :2] = moments[..., 0, :2], moments[..., 1, :2]
        return gradients, curvatures[..., None] * np.eye(gradients.shape[-1])

    def _gains(self, slices: Slices) -> Images:
        return self.views.gains[slices.tilt, :, None, None].astype(np.float32)

    def _inverse(self, spectrum: Values) -> Images:
        from scipy.fft import irfft2

        ny, nx = self.views.image_shape
        return np.asarray(irfft2(spectrum, self._period.shape)[:, :ny, :nx])

    def _spectra(self, slices: Slices) -> tuple[Values, Values, Floats]:
        """``[frame, slice]``: the spectra in each image's frame, their transfers, and their Δ."""
        from scipy.fft import rfft2

        views, plane = self.views, self._period
        planes = self.backend.to_host(self.backend.unpack(slices.potential))
        defocus, *corners, _ = self._exposures(slices).T
        depths = defocus[:, None] - np.cumsum(slices.spacing[::-1])[::-1]
        rates = -2 * np.pi**2 * views.scan.widening * depths[..., None, None] ** 2
        rows, columns = (
            np.exp(rates * q**2 + 2j * np.pi * corner[:, None, None, None] * q).astype("F")
            for q, corner in zip((plane.qy, plane.qx), corners, strict=True)
        )
        transfers = rows * columns * self._profile
        return rfft2(planes, plane.shape) * transfers, transfers, depths


def _dot(first: Images, second: Images) -> Floats:
    """``[frame]``. Rows are summed in single precision, and then in double."""
    return np.asarray(np.einsum("fyx,fyx->fy", first, second).sum(axis=1, dtype=np.float64))
