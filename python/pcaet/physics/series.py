"""A tilt series: the images and how they were taken."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..runtime import checks, limits
from ..runtime.arrays import Flags, Floats, Values
from ..runtime.checks import InputError
from . import geometry, slips
from .optics import Microscope, check_microscope

#: How images arise: by the interference of a defocused wave, or as line integrals of the volume.
CONTRASTS = PHASE, PROJECTION = "phase", "projection"


def has_lens(contrast: str) -> bool:
    """Whether images of this kind have a defocus, a microscope and a vacuum level."""
    return checks.choice("contrast", contrast, CONTRASTS) == PHASE


@dataclass
class LazyStack:
    """An array ``[tilt, defocus, y, x]`` of which `read` fetches, and checks, a tilt at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], Values]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        """Index as NumPy does. If the first part selects tilts, only those are read."""
        first, *rest = np.index_exp[index] or [...]
        tilts, chosen = np.arange(len(self)), np.asarray(first)
        if isinstance(first, slice):
            tilts, first = tilts[first], slice(None)
        elif chosen.dtype.kind in "iu" or chosen.ndim == 1:
            wanted = tilts[first]
            tilts = np.unique(wanted)
            first = np.searchsorted(tilts, wanted)
        if len(tilts) == 1:
            return self.read(int(tilts[0]))[None][first, *rest]
        stack = np.empty((len(tilts), *self.shape[1:]), self.dtype)
        for row, tilt in enumerate(tilts.tolist()):
            stack[row] = self.read(tilt)
        return stack[first, *rest]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Values:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """A closure cannot be pickled, so a copy stays lazy only if `read` is a `partial`."""
        if isinstance(self.read, partial):
            return LazyStack, (self.shape, self.dtype, self.read)
        return np.asarray, (self[:],)


def checked_geometry(tilt_angles: ArrayLike, defocus: ArrayLike) -> tuple[Floats, Floats]:
    """Return the angles in the form given, and the defoci as ``[tilt, defocus]``."""
    angles = geometry.checked_tilt_angles(tilt_angles)
    defoci = np.atleast_1d(checks.real_array("defocus", defocus)).astype(np.float64)
    limits.check("the series", len(angles), "tilts")
    limits.check("the series", len(angles) * defoci.shape[-1], "images")
    slips.check_views(angles, defoci)
    if defoci.ndim == 1:
        defoci = np.tile(defoci, (len(angles), 1))
    if defoci.ndim != 2 or len(defoci) != len(angles):
        raise InputError(
            f"defocus must be [defocus] or [tilt, defocus] with {len(angles)} tilts, got shape "
            f"{defoci.shape}"
        )
    return angles, defoci


def _for_each_image(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Floats | None:
    if value is None:
        return None
    array = checks.real_array(name, value).astype(np.float64)
    if array.shape not in (shape, shape[2:]):
        raise InputError(f"{name} must have the shape {shape}, got {array.shape}")
    return np.broadcast_to(array, shape).copy()


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(mask, LazyStack):
        mask = checks.real_array("mask", mask).astype(bool, copy=False)
    if mask.shape not in (shape, shape[2:]):
        raise InputError(f"mask must have the shape {shape[2:]} or {shape}, got {mask.shape}")
    return mask


@dataclass(frozen=True, eq=False, init=False)
class TiltSeries:
    """Images of one specimen at several tilts.

    Parameters
    ----------
    images
        ``[tilt, defocus, y, x]`` of any real dtype: counts, or intensity with vacuum = 1.
        Projections may be in any unit, and may be given as ``[tilt, y, x]``.
    tilt_angles
        ``[tilt]`` in degrees about +y, in any order. Or ``[tilt, (φ, θ, ψ)]``, Euler angles that
        turn the specimen by ``Rz(φ) Ry(θ) Rx(ψ)``; or ``[tilt, 3, 3]``, such matrices themselves,
        which act on positions (x, y, z).
    defocus
        ``[defocus]`` or ``[tilt, defocus]`` in Å from the plane through the tilt axis; positive
        is underfocus. Kept as ``[tilt, defocus]``.
    pixel_size
        In Å.
    microscope
        The beam, the lens and the detector.
    dose_per_image
        In e/Å². It sets the noise, which is otherwise estimated from the images.
    vacuum
        A number or ``[tilt, defocus]``: the value of a pixel that sees no specimen. By default
        ``dose_per_image × pixel_size²``, or else estimated from the images.
    mask
        ``[y, x]`` or the shape of the images: true for each pixel that is to be ignored.
    shifts
        ``[tilt, defocus, (x, y)]``: how far each image's content has moved, in Å.
    absorption
        The imaginary part of the specimen's potential, as a fraction of the real part.
    contrast
        ``"phase"`` for defocused HRTEM images. ``"projection"`` for line integrals of the volume,
        such as ADF-STEM images: those need no `defocus` and no `microscope`, and use neither. Nor
        do they use `vacuum`, as each image's background is fitted.
    """

    images: Values
    tilt_angles: Floats
    defocus: Floats
    pixel_size: float
    microscope: Microscope
    dose_per_image: float | None
    vacuum: Floats | None
    mask: Flags | None
    shifts: Floats | None
    absorption: float
    contrast: str

    @checks.public
    def __init__(
        self,
        images: ArrayLike,
        tilt_angles: ArrayLike,
        defocus: ArrayLike | None = None,
        pixel_size: float | None = None,
        microscope: Microscope | None = None,
        *,
        dose_per_image: float | None = None,
        vacuum: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        shifts: ArrayLike | None = None,
        absorption: float = 0.0,
        contrast: str = PHASE,
    ) -> None:
        stack: Any = images
        lens = has_lens(contrast)
        if not isinstance(stack, LazyStack):
            stack = checks.real_array("images", images)
            if not lens and stack.ndim == 3:
                stack = stack[:, None]
                if checks.host_array("mask", mask).ndim == 3:
                    mask = np.asarray(mask)[:, None]
        checks.array_form("images", stack, "tilt, defocus, y, x")
        if not lens:
            defocus = np.zeros(stack.shape[1]) if defocus is None else defocus
            microscope = Microscope() if microscope is None else microscope
        elif defocus is None:
            raise InputError(
                "phase-contrast images need their defocus",
                "give it, or give contrast='projection' for line integrals such as ADF-STEM images",
            )
        count = len(geometry.checked_tilt_angles(tilt_angles))
        if count != len(stack):
            raise InputError(
                f"{count} tilt_angles for {len(stack)} tilts of images",
                "give one angle for each tilt",
            )
        angles, defoci = checked_geometry(tilt_angles, defocus)
        if defoci.shape[1] != stack.shape[1]:
            raise InputError(
                f"{defoci.shape[1]} defocus values for {stack.shape[1]} images at each tilt",
                "give one for each image",
            )
        check_microscope(microscope)
        if dose_per_image is not None:
            dose_per_image = checks.number("dose_per_image", dose_per_image, above=0)
        levels = _for_each_image("vacuum", vacuum, defoci.shape)
        if levels is not None and levels.min() <= 0 and lens:
            raise InputError(f"vacuum must be greater than 0, got {levels.min():g}")
        vars(self).update(  # the class is frozen
            images=stack,
            tilt_angles=angles,
            defocus=defoci,
            pixel_size=checks.number("pixel_size", pixel_size, above=0),
            microscope=microscope,
            dose_per_image=dose_per_image,
            vacuum=levels,
            mask=None if mask is None else _checked_mask(mask, stack.shape),
            shifts=_for_each_image("shifts", shifts, (*defoci.shape, 2)),
            absorption=checks.fraction("absorption", absorption),
            contrast=contrast,
        )
        slips.check_pixel_size("pixel_size", self.pixel_size)
        slips.check_focus(self.defocus, self.microscope.aberrations)


def check_series(series: object) -> None:
    """Refuse anything but a `TiltSeries`."""
    checks.instance("series", series, TiltSeries, "pcaet.load_series reads one from a file")
