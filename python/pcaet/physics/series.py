"""A tilt series: the images and how they were taken."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..runtime import checks, limits, notebook
from ..runtime.arrays import Flags, Floats, Values
from ..runtime.checks import InputError
from . import geometry, units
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
    read: Callable[[int], Values] = field(repr=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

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
    units.check_views(angles, defoci)
    if defoci.ndim == 1:
        defoci = np.tile(defoci, (len(angles), 1))
    if defoci.ndim != 2 or len(defoci) != len(angles):
        raise InputError(
            f"defocus must be [defocus] or [tilt, defocus] with {len(angles)} tilts, got shape "
            f"{defoci.shape}"
        )
    return angles, defoci


def _for_each_image(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Any:
    """`value` as ``[tilt, defocus, ...]``. It may lack both axes, or a defocus axis of 1."""
    if value is None:
        return None
    array = checks.real_array(name, value).astype(np.float64)
    if array.shape == shape[2:]:
        return np.full(shape, array)
    return _of_shape(name, array, shape)


def _of_shape(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    """An array ``[tilt, defocus, ...]``, to which a missing defocus axis is added."""
    whole = array[:, None] if array.ndim == len(shape) - 1 else array
    if whole.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, got {array.shape}")
    return whole


@dataclass(frozen=True, eq=False, init=False)
class TiltSeries:
    """Images of one specimen at several tilts.

    ``series[tilts]`` and ``series[tilts, defoci]`` are the series of some of the images, which
    are chosen by a number, a slice, a list or flags. ``len(series)`` counts the tilts.

    Parameters
    ----------
    images
        ``[tilt, defocus, y, x]`` of any real dtype: counts, or intensity with vacuum = 1.
        Projections may be in any unit. With one image for each tilt, this and the arrays below
        may lack the defocus axis, as in ``[tilt, y, x]``.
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
            stack = stack[:, None] if stack.ndim == 3 else stack
        checks.array_form("images", stack, "tilt, defocus, y, x")
        if not lens:
            defocus = np.zeros(stack.shape[1]) if defocus is None else defocus
            microscope = Microscope() if microscope is None else microscope
        elif defocus is None:
            raise InputError(
                "phase-contrast images need their defocus",
                "give it, or give contrast='projection' for line integrals such as ADF-STEM images",
            )
        count, frames, *pixels = stack.shape
        if (given := len(geometry.checked_tilt_angles(tilt_angles))) != count:
            raise InputError(
                f"{given} tilt_angles for {count} tilts of images", "give one angle for each tilt"
            )
        defoci = checks.real_array("defocus", defocus)
        if frames == 1 and defoci.shape == (count,):
            defoci = defoci[:, None]
        angles, defoci = checked_geometry(tilt_angles, defoci)
        if defoci.shape[1] != frames:
            raise InputError(
                f"{defoci.shape[1]} defocus values for {frames} images at each tilt",
                "give one for each image",
            )
        check_microscope(microscope)
        if dose_per_image is not None:
            dose_per_image = checks.number("dose_per_image", dose_per_image, above=0)
        levels = _for_each_image("vacuum", vacuum, defoci.shape)
        if levels is not None and levels.min() <= 0 and lens:
            raise InputError(f"vacuum must be greater than 0, got {levels.min():g}")
        if not isinstance(mask, LazyStack | None):
            mask = checks.real_array("mask", mask).astype(bool, copy=False)
        if mask is not None and [*np.shape(mask)] != pixels:
            mask = _of_shape("mask", mask, stack.shape)
        vars(self).update(  # the class is frozen
            images=stack,
            tilt_angles=angles,
            defocus=defoci,
            pixel_size=checks.number("pixel_size", pixel_size, above=0),
            microscope=microscope,
            dose_per_image=dose_per_image,
            vacuum=levels,
            mask=mask,
            shifts=_for_each_image("shifts", shifts, (*defoci.shape, 2)),
            absorption=checks.fraction("absorption", absorption),
            contrast=contrast,
        )
        units.check_pixel_size("pixel_size", self.pixel_size)
        units.check_focus(self.defocus, self.microscope.aberrations)

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: Any) -> "TiltSeries":
        numbers = np.index_exp[index] + np.index_exp[:]
        if len(numbers) > 3:
            raise IndexError("a series is indexed by [tilts, defoci]; import_series crops images")
        chosen = np.ix_(
            *(np.arange(n)[i].ravel() for n, i in zip(self.defocus.shape, numbers, strict=False))
        )
        names = ["images", "defocus", "vacuum", "shifts"]
        names += ["mask"] * (self.mask is not None and self.mask.ndim == 4)
        parts = {n: array[chosen] for n in names if (array := getattr(self, n)) is not None}
        return replace(self, tilt_angles=self.tilt_angles[chosen[0].ravel()], **parts)

    def __repr__(self) -> str:
        tilts = geometry.stage_angles(self.tilt_angles)[:, geometry.TILT]
        return (
            f"<TiltSeries: {' × '.join(map(str, self.images.shape))} pixels of "
            f"{self.pixel_size:g} Å, tilts {min(tilts):.4g}° to {max(tilts):.4g}°, "
            f"{self.contrast} contrast>"
        )

    def _repr_png_(self) -> Any:
        return notebook.picture(self, "plot_series", self)


def check_series(series: object) -> None:
    """Refuse anything but a `TiltSeries`."""
    checks.instance("series", series, TiltSeries, "pcaet.load_series reads one from a file")
