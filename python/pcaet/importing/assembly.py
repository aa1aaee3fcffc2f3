"""`import_series`: files and options in, a tilt series out."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..io.atomic import check_output
from ..io.paths import StrPath, as_path
from ..physics import camera, counts, units
from ..physics.optics import FIELDS, Microscope
from ..physics.series import PHASE, TiltSeries, has_lens
from ..runtime import bars, checks, memory
from ..runtime.arrays import Floats
from ..runtime.checks import InputError, option
from . import layout, messages, naming, orientation, settings, tracking
from .defects import Defects
from .frames import Frames
from .messages import note
from .preparation import Preparation
from .preview import PICTURES, write_preview

#: So many pixels are imported in a second or two, and need no progress bar.
QUICK_PIXELS = 1 << 25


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
    flip_rows: bool | None = None,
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
        In Å, positive for underfocus: ``[defocus]``, ``[image]`` or ``[tilt, defocus]``; or with
        units, as in ``"20nm 40nm"``; or a file, which may be from CTFFIND or IMOD's ctfplotter.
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
        By default only for files with the top row first, beside IMOD's or SerialEM's directions.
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
    lens = has_lens(contrast)
    if angle_unit is not None:
        checks.choice("angle_unit", angle_unit, settings.ANGLE_UNITS)
    xf = None if transforms is None else as_path(transforms)
    if tilt_axis is not None:
        options["tilt_axis"] = orientation.direction(tilt_axis)
        if xf and xf.suffix.lower() != ".prexg":
            cause = "the transforms already hold the tilt axis's direction"
            raise InputError(cause, f"leave out {option('tilt_axis')}")
    picture = None if preview is None else as_path(preview)
    if picture and picture.suffix.lower() not in PICTURES:
        raise InputError(f"{picture} is no picture", f"end it in {', '.join(PICTURES)}")

    with messages.recording(verbose) as (notes, doubts):
        # What the files and the options say.
        frames = Frames(naming.image_files(stacks), variable)
        if picture:
            check_output(picture, frames.paths)
        if dose is not None:
            options["dose"] = checks.number("dose", dose, above=0) / len(frames)
        chosen = settings.gather(frames, options, lens, angle_unit)
        if not chosen["tilt_angles"].source:
            single = "the series is taken as one tilt at 0°, as no tilt angles are given"
            (notes.append if verbose else checks.warn)(single)
        values = {name: setting.value for name, setting in chosen.items()}
        with checks.refusing_doubts():
            microscope = Microscope(**{name: values[name] for name in FIELDS if name in values})
            units.check_focus(values.get("defocus", np.zeros(1)), microscope.aberrations)
        pixel = values["pixel_size"]

        # Where each image belongs.
        places = layout.arrange(frames, chosen["tilt_angles"], chosen.get("defocus"), order)
        unwanted = layout.excluded(places, exclude, exclude_tilts)
        axis = chosen.get("tilt_axis")
        flip = orientation.reverses_rows(frames, axis if tilt_axis is None else None, xf, flip_rows)
        places, turns, shifts = orientation.orient(places, axis, xf, tilt_sign, max(frames.shape))
        kept = places.numbers[~unwanted[places.numbers].all(axis=1)]

        # What is done to its pixels.
        steps = Preparation(frames, crop, offset, bin_pixels, flip, turns, track)
        shifts = orientation.final_shifts(places, turns, shifts, steps.centre) * pixel
        images = steps.stack(kept, steps.image, steps.dtype)
        held = images.size * (images.dtype.itemsize + 1) * (2 / len(images) if lazy else 1)
        memory.require(held, f"the series in {frames.name}", "crop or bin it, or give lazy=True")
        if vacuum is not None:
            vacuum = (checks.number("vacuum", vacuum) + steps.offset) * steps.factor**2
        progress = verbose and len(frames) * steps.field.prod() > QUICK_PIXELS
        wanted = np.flatnonzero(~unwanted).tolist()
        each = (
            (n := wanted[i], steps.cropped(n)) for i in bars.bar(len(wanted), "reading", progress)
        )
        defects = Defects(each, steps.field, mask_defects and lens)
        flags = dict.fromkeys(defects.blank, "blank")
        flags |= dict.fromkeys(np.flatnonzero(unwanted).tolist(), "excluded")
        mask: Any = steps.mask(defects.fixed, 0) if defects.fixed.any() else None
        moving = False
        if track:  # The particle becomes the origin.
            fresnel = math.pi * microscope.wavelength / pixel**2 if lens else 0
            usable = [n for n in wanted if n not in flags]
            lost = tracking.track(steps, places, defects, usable, fresnel, progress)
            flags |= dict.fromkeys(lost, "particle not seen")
            shifts[:] = 0
            beyond = (steps.corners < 0) | (steps.corners + steps.kept > steps.field)
            moving = mask is not None or bool(beyond.any())
        if moving or defects.transient or defects.blank or unwanted[kept].any():
            mask = steps.stack(kept, lambda n: steps.mask(defects.mask(n), n) | unwanted[n], bool)

        # The settings have been checked already, and with their sources.
        with warnings.catch_warnings(action="ignore", category=checks.DoubtWarning):
            turned = orientation.aberrations(microscope.aberrations, turns)
            series = TiltSeries(
                images if lazy else images[:],
                orientation.tilt_angles(places.angles[kept]),
                places.defocus[kept],
                pixel * steps.factor,
                replace(steps.camera(microscope), aberrations=turned),
                dose_per_image=np.mean(values["dose"]) if "dose" in values else None,
                vacuum=vacuum,
                mask=mask if lazy or mask is None else mask[:],
                shifts=shifts[kept] if shifts[kept].any() else None,
                absorption=values.get("absorption", 0),
                contrast=contrast,
            )
            if lens and defects.signed:
                checks.warn(
                    f"many pixels in {frames.name} are negative, so they cannot be reconstructed "
                    f"as counts; give the {option('offset')} that makes no electrons 0, such as "
                    "32768 for unsigned counts that are stored as signed"
                )
            elif lens:
                series = _with_exposure(series, progress)
        kind = "images (tilt × defocus)" if lens else "projections (tilt × frame)"
        size = f"{steps.shape[0]} × {steps.shape[1]} pixels of {series.pixel_size:.6g} Å"
        note("series", f"{len(kept)} × {kept.shape[1]} {kind} of {size}, {steps.dtype}")

        if picture:
            write_preview(
                picture,
                places,
                lambda n: (steps.image(n), steps.mask(defects.mask(n), n)),
                shifts / series.pixel_size,
                [frames.paths[file].name for file in frames.files],
                flags,
                [f"warning: {each.message}" for each in doubts] + notes,
                progress,
            )
            note("preview", str(picture))
    return series


def _given_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of the arguments that override or add to the metadata, and are not at their default."""
    names = "mdoc", "tilt_angles", "pixel_size", "vacuum", *settings.LENS_KEYWORDS
    given = {name: arguments[name] for name in names if arguments[name] is not None}
    for name in ("focal_spread", "convergence", "absorption", "aberrations"):
        if isinstance(given.get(name), float | int | Mapping) and not given[name]:
            del given[name]
    return given


def _with_exposure(series: TiltSeries, progress: bool) -> TiltSeries:
    """A series of counts with the vacuum levels and the dose that it lacks, if they can be seen."""
    noise = None if series.microscope.gain else camera.estimate_noise(series)
    gain = noise.gain if noise else series.microscope.gain
    levels, dose = series.vacuum, series.dose_per_image
    if levels is None and (levels := _vacuum_levels(series, gain or 0, progress)) is not None:
        note("vacuum", f"{levels.min():.4g} to {levels.max():.4g} per pixel", "each image's rim")
    if gain and levels is not None and not dose:
        doses = levels / gain / series.pixel_size**2
        source = f"the noise ({gain:.3g} per electron)" if noise else option("gain")
        if noise and noise.counted:
            # Any other estimate is left to the solver, which makes it from the same noise.
            source, dose = "counted electrons", float(doses.mean())
        note("dose", f"{doses.min():.4g} to {doses.max():.4g} e/Å² per image", source)
    return replace(series, vacuum=levels, dose_per_image=dose)


def _vacuum_levels(series: TiltSeries, gain: float, progress: bool) -> Floats | None:
    """Each image's vacuum level, or None if no image has a positive one."""
    rim = counts.rim(series.images.shape)
    levels = np.empty(series.defocus.shape)
    for tilt in bars.bar(len(levels), "vacuum", progress):
        rims = (each[:, None, rim] for each in (series.images[tilt], counts.masked(series, tilt)))
        levels[tilt] = counts.means(*rims).ravel()
    lit = levels > 0
    if not lit.any():
        return None
    usual, scatter = levels[lit].mean(), levels[lit].var()
    # Shrinkage towards the mean (empirical Bayes), as far as noise explains the levels' scatter.
    weight = max(1 - gain * usual / rim.sum() / scatter, 0) if scatter else 1
    return np.asarray(np.where(lit, (1 - weight) * usual + weight * levels, usual))
