"""`import_series`: files and options in, a tilt series out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..io.atomic import check_output
from ..io.metadata import Metadata
from ..io.paths import StrPath, as_path
from ..physics import slips
from ..physics.optics import FIELDS, Microscope, wavelength
from ..physics.series import CONTRASTS, PHASE, PROJECTION, TiltSeries
from ..runtime import bars, checks, memory
from ..runtime.checks import InputError, option
from . import defects, exposure, layout, naming, orientation, pairing, settings, summary, tracking
from .frames import Frames
from .messages import Log
from .preparation import ImageGrid, Preparation
from .preview import SUFFIXES as PICTURE_SUFFIXES
from .preview import Sheet, shown, thumbnail
from .preview import write as write_preview

# So many pixels are imported in a second or two.
_QUICK_PIXELS = 1 << 25
_SETTINGS = (
    "tilt_angles",
    "angle_unit",
    "tilt_axis",
    "pixel_size",
    "mdoc",
    *settings.LENS_KEYWORDS,
)


@checks.public
def import_series(
    stacks: StrPath | Iterable[StrPath],
    *,
    tilt_angles: StrPath | ArrayLike | None = None,
    defocus: StrPath | ArrayLike | None = None,
    pixel_size: float | str | None = None,
    energy: float | None = None,
    contrast: str = PHASE,
    mdoc: StrPath | None = None,
    variable: str | None = None,
    order: str | None = None,
    angle_unit: str | None = None,
    tilt_sign: int = 1,
    tilt_axis: float | str | None = None,
    transforms: StrPath | None = None,
    flip_rows: bool = False,
    aperture: float | None = None,
    focal_spread: float = 0.0,
    convergence: float = 0.0,
    aberrations: Mapping[str, float] | None = None,
    mtf: StrPath | Sequence[float] | None = None,
    gain: float | None = None,
    noise_spectrum: StrPath | Sequence[float] | None = None,
    readout_noise: float | None = None,
    absorption: float = 0.0,
    dose: float | None = None,
    vacuum: float | None = None,
    offset: float = 0.0,
    crop: Sequence[int] | None = None,
    track: int | None = None,
    bin_pixels: int = 1,
    exclude: Iterable[int] = (),
    exclude_tilts: Iterable[int] = (),
    mask_defects: bool = True,
    preview: StrPath | None = None,
    lazy: bool = False,
    verbose: bool = False,
) -> TiltSeries:
    """Make a tilt series of the files that a microscope or another program wrote.

    A keyword overrides the files' metadata, and is needed only where that is missing.

    Parameters
    ----------
    stacks
        MRC, TIFF, ``.npy``, ``.mat``, DM3, DM4, SER or EMD files, a folder of them, or a pattern.
        Files whose names differ in numbers are taken in natural order.
    tilt_angles
        Degrees or Euler angles, for each tilt or each image; or a text, CSV, ``.mdoc``, ``.npy``
        or ``.mat`` file of them. Without any, a single image, or as many images as defoci, are
        one tilt at 0°.
    defocus
        In Å, positive for underfocus: ``[defocus]``, ``[image]`` or ``[tilt, defocus]``; or a file,
        which may be from CTFFIND or IMOD's ctfplotter.
    pixel_size
        Of the files' pixels, in Å, or with a unit as in ``"0.05nm"``.
    energy
        In eV.
    contrast
        As for `TiltSeries`. Projections need no defocus and no energy, may be negative, and are
        not searched for hot and dead pixels, as a scanned image has none.
    mdoc
        SerialEM's metadata. By default the file of the stack's name, if there is one.
    variable
        Which array to take from a ``.mat`` file.
    order
        ``"tilt"`` if each tilt's images follow each other, ``"defocus"`` if each defocus's do.
    angle_unit
        ``"degrees"`` or ``"radians"``. Without it, angles that look like radians are refused.
    tilt_sign
        -1 reverses the tilts.
    tilt_axis
        ``"x"``, ``"y"``, ``"-x"``, ``"-y"``, or degrees from +y towards -x, as in IMOD.
    transforms
        IMOD's ``.xf``, which takes the place of `tilt_axis`, or its ``.prexg``, which only shifts.
    flip_rows
        Reverse the rows, which mirrors the specimen. Directions then refer to the flipped images.
    aperture, focal_spread, convergence, aberrations
        As for `Microscope`, with azimuths measured in the images before they are turned.
    mtf
        The detector's MTF at even steps from zero to the files' Nyquist frequency, or a file.
    gain, noise_spectrum, readout_noise
        As for `Microscope`, of the files' pixels. The spectrum may be a file, as for `mtf`.
    absorption
        As for `TiltSeries`.
    dose
        In e/Å², of all the files' images together. By default from the metadata or the noise.
    vacuum
        The value of a pixel in the files that sees no specimen. By default each image's rim's.
    offset
        Added to every pixel, for a detector whose zero is not 0.
    crop
        ``(y0, y1, x0, x1)``: keep ``image[y0:y1, x0:x1]``.
    track
        Keep a square of this many of the files' pixels a side, which follows one particle: the
        one nearest to the middle of the least tilted image, or of its `crop`.
    bin_pixels
        Sum squares of this many pixels a side.
    exclude, exclude_tilts
        The numbers of images or of tilts to leave out, counted from 0 in the files' order.
    mask_defects
        Whether to look for hot and dead pixels. NaN pixels and blank images are always masked.
    preview
        A picture to write, such as a ``.png``: each image with its angle, its defocus and the
        tilt axis, and what was flagged.
    lazy
        Leave the images in their files, and read a tilt each time that it is indexed.
    verbose
        Print what was read, and from where; and for a large series, the progress.

    Returns
    -------
    TiltSeries
        With the counts and their type unchanged, unless they were offset or binned.
    """
    options = _given_settings(locals())
    projection = checks.choice("contrast", contrast, CONTRASTS) == PROJECTION
    xf = None if transforms is None else as_path(transforms)
    if xf is not None and xf.suffix.lower() != ".prexg" and tilt_axis is not None:
        raise InputError(
            "the transforms already hold the tilt axis's direction",
            f"leave out {option('tilt_axis')}",
        )
    log = Log()
    frames = Frames(naming.image_files(stacks, log), variable)
    picture = None if preview is None else _checked_picture(preview, frames)
    size = " × ".join(map(str, frames.shape))
    log.note("images", f"{len(frames)} of {size} pixels, {frames.dtype}", frames.name)
    summary.note_reading(frames, log)
    if dose is not None:
        options["dose_per_image"] = checks.number("dose", dose, above=0) / len(frames)
    metadata = settings.gather(frames, options, contrast, log)
    with log.collecting():
        microscope = _microscope(metadata)
    absorption = checks.fraction("absorption", absorption if "absorption" in metadata else 0)
    summary.note_settings(metadata, tilt_sign, verbose, log)

    arranged = layout.arrange(frames, metadata["tilt_angles"], metadata.get("defocus"), order, log)
    pairing.check_defoci(arranged.defocus, frames.lengths, frames.paths, log)
    unwanted = layout.excluded(arranged, exclude, exclude_tilts, log)
    if transforms is not None and any(stack.processed for stack in frames.stacks):
        log.warn(f"{frames.name} seems to be aligned already; transforms belong to the raw stack")
    orientation.check_rows(frames, metadata.get("tilt_axis"), transforms, flip_rows, log)
    view = orientation.orient(arranged, metadata.get("tilt_axis"), xf, tilt_sign, frames.shape, log)
    kept = replace(view.layout, numbers=view.layout.numbers[~unwanted[view.layout.numbers].all(1)])
    steps = Preparation(frames, crop, offset, bin_pixels, flip_rows, view.turns, track)
    if vacuum is not None:
        vacuum = (checks.number("vacuum", vacuum) + steps.offset) * steps.factor**2
        checks.number("vacuum", vacuum, above=None if projection else 0)

    images = ImageGrid(kept.numbers, steps.image, steps.shape, steps.dtype)
    _require_memory(frames, images, lazy)
    progress = verbose and is_large(len(frames), steps.cropped_shape)
    wanted = np.flatnonzero(~unwanted).tolist()
    each = (
        (n := wanted[i], steps.cropped(n)) for i in bars.steps(len(wanted), "reading", progress)
    )
    found = defects.survey(each, steps.cropped_shape, mask_defects and not projection)
    if found.signed and not projection:
        summary.warn_of_negative(frames, found, steps, log)
    summary.note_defects(frames, found, len(wanted), log)
    pairing.check_means(metadata.get("means"), found.levels, len(frames), log)
    lost: list[int] = []
    shifts = orientation.shifts(view, steps.centre) * metadata["pixel_size"].value
    if steps.tracked:  # The particle becomes the origin.
        fresnel = math.pi * wavelength(microscope.energy) / metadata["pixel_size"].value ** 2
        steps.corners, lost = tracking.track(
            steps,
            view.layout,
            found,
            unwanted,
            log,
            fresnel=0 if projection else fresnel,
            progress=progress,
        )
        shifts[:] = 0
    mask = _mask(found, unwanted, kept.numbers, steps)
    with warnings.catch_warnings():
        # The settings have been checked already, and with their sources.
        warnings.simplefilter("ignore", slips.UnitWarning)
        lens = orientation.aberrations(microscope.aberrations, view.turns)
        series = TiltSeries(
            images if lazy else images[:],
            orientation.tilt_angles(kept),
            kept.defocus[kept.numbers],
            metadata["pixel_size"].value * steps.factor,
            replace(steps.camera(microscope), aberrations=lens),
            mask=mask if lazy or mask is None else mask[:],
            shifts=shifts[kept.numbers] if shifts[kept.numbers].any() else None,
            absorption=absorption,
            contrast=contrast,
        )
        per_image = metadata.get("dose_per_image")
        series = exposure.with_exposure(series, vacuum, per_image, found.signed, log, progress)
    with log.collecting():
        slips.check_focus(series.defocus, microscope.aberrations)
    summary.note_result(series, log)
    if picture is not None:
        flags = dict.fromkeys(lost, "particle not seen") | dict.fromkeys(found.blank, "blank")
        flags |= dict.fromkeys(np.flatnonzero(unwanted).tolist(), "excluded")
        thumbnails = _thumbnails(view.layout, steps, found, progress)
        points = shifts / (series.pixel_size * max(steps.shape))
        sheet = Sheet(view.layout, thumbnails, frames.labels(), points, flags, not projection)
        write_preview(picture, sheet, log)
        log.note("preview", str(picture))
    if verbose:
        print("\n".join(log.lines))
    for text in dict.fromkeys(log.warnings):
        checks.warn(text)
    return series


def is_large(count: int, shape: Sequence[int]) -> bool:
    """Whether so many images take long enough for a progress bar."""
    return count * math.prod(shape) > _QUICK_PIXELS


def _checked_picture(preview: StrPath, frames: Frames) -> Path:
    path = as_path(preview)
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(
            f"{option('preview')} {path} is no picture",
            f"end it in one of {', '.join(PICTURE_SUFFIXES)}",
        )
    check_output(path, frames.paths)
    return path


def _thumbnails(
    arranged: layout.Layout, steps: Preparation, found: defects.Defects, progress: bool
) -> dict[int, NDArray[np.float32]]:
    numbers = np.sort(shown(arranged), axis=None).tolist()
    each = (numbers[i] for i in bars.steps(len(numbers), "preview", progress))
    return {n: thumbnail(steps.image(n), steps.mask(found.mask(n), n)) for n in each}


def _given_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of the arguments that override or add to the metadata, and are not at their default."""
    defaults = import_series.__kwdefaults__ or {}
    given = {name: arguments[name] for name in _SETTINGS if arguments[name] is not None}
    return {
        name: value
        for name, value in given.items()
        if not (isinstance(value, float | int | Mapping) and value in (defaults[name], {}))
    }


def _microscope(metadata: Metadata) -> Microscope:
    try:
        return Microscope(**{name: metadata[name].value for name in FIELDS if name in metadata})
    except InputError as error:
        raise InputError(error.cause, error.cure) from None


def _require_memory(frames: Frames, images: ImageGrid, lazy: bool) -> None:
    """Refuse a series that, with its mask, would not fit into memory."""
    held = images.size * (images.dtype.itemsize + 1) * (2 / len(images) if lazy else 1)
    cure = "crop or bin the images" + ("" if lazy else ", or give lazy=True")
    memory.require(held, f"the series in {frames.name}", cure)


def _mask(
    found: defects.Defects,
    unwanted: NDArray[np.bool_],
    numbers: NDArray[np.intp],
    steps: Preparation,
) -> Any:
    """None, one mask for all the images, or one for each."""
    moving = steps.tracked and (steps.leaves_field or found.fixed.any())
    if not (moving or found.transient or found.blank or unwanted[numbers].any()):
        return steps.mask(found.fixed) if found.fixed.any() else None
    return ImageGrid(
        numbers, lambda n: steps.mask(found.mask(n) | unwanted[n], n), steps.shape, np.dtype(bool)
    )
