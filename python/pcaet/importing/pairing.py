"""Which row of a list belongs to which image: by name, by angle, or by an order that is checked."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from ..io.metadata import Metadata, Setting
from ..physics.geometry import Floats
from ..runtime.checks import InputError
from . import naming
from .messages import Log

# In degrees: angles closer than the first are one tilt. Two lists of the same tilts, one of them
# rounded or refined, may be offset by the second and scatter by the third.
_SAME_TILT = 0.25
_OFFSET = 10.0
_SCATTER = 3.0
# Means that vary by less than this part do not tell images apart.
_TELLING = 0.03


def _taken(setting: Setting, rows: Sequence[int] | NDArray[np.intp]) -> Setting:
    angles = None if setting.angles is None else setting.angles[rows]
    return replace(setting, value=setting.value[rows], names=None, angles=angles)


def by_name(metadata: Metadata, paths: list[Path], log: Log) -> Metadata:
    """One file's settings, with the lists that name their images put into the order of `paths`."""
    lists = {key: s for key, s in metadata.items() if s.names and s.value is not None}
    if not lists or len(paths) == 1:
        return metadata
    first = next(iter(lists.values()))
    names = first.names or ()
    found = _named_rows(names, paths)
    if not any(found):
        log.warn(
            f"{first.source} names other files, such as {names[0][-60:]!r}, so its rows were "
            "paired with the images by their order"
        )
        return metadata
    rows = [row for each in found for row in each]
    for path, each in zip(paths, found, strict=True):
        if not each:
            raise InputError(f"{first.source} has no row for {path}", "add one, or leave it out")
    if len(set(rows)) < len(rows) or len(set(map(len, found))) > 1:
        raise InputError(
            f"the names in {first.source} do not tell the files apart",
            "give each row the whole name of its own file",
        )
    if left := sorted(set(range(len(names))) - set(rows)):
        log.warn(
            f"{len(left)} of the files that {first.source} names, such as "
            f"{names[left[0]][-60:]!r}, are not among the images, and their rows were left out"
        )
    log.note("paired", "by the names of the files", first.source)
    return metadata | {key: _taken(setting, rows) for key, setting in lists.items()}


def _named_rows(names: Sequence[str], paths: list[Path]) -> list[list[int]]:
    """For each file, the rows with its name. Programs change the suffix, and add to the stem."""
    listed = [PureWindowsPath(name.strip(" \"'").casefold()) for name in names]
    index: dict[tuple[str, str], list[int]] = {}
    for row, name in enumerate(listed):
        stem = naming.stem(name.name)
        keys = [("in", f"{name.parent.name}/{stem}"), ("name", name.name), ("stem", stem)]
        for key in keys + [("start", start) for start in _starts(stem)]:
            index.setdefault(key, []).append(row)
    found = []
    for path in paths:
        own = path.name.casefold()
        stem = naming.stem(own)
        keys = [("in", f"{path.parent.name.casefold()}/{stem}"), ("name", own), ("stem", stem)]
        keys += [("start", stem), *(("stem", start) for start in _starts(stem))]
        found.append(next((index[key] for key in keys if key in index), []))
    return found


def _starts(stem: str) -> list[str]:
    """A name without the words that may have been added to it, the longest first."""
    return [stem[: word.start()] for word in re.finditer(r"[-_. ][^\W\d_]", stem[:300])][::-1]


def tilts(setting: Setting) -> Floats:
    """The tilt θ of each row in degrees; none for what is no list of angles."""
    try:
        values = np.asarray(setting.value, np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
    values = values[:, 1] if values.shape[1:] == (3,) else values
    if values.ndim != 1 or not (np.abs(values) < 1e3).all():
        return np.empty(0)
    return np.degrees(values) if setting.unit == "radians" else values


def _ranks(angles: Floats) -> NDArray[np.intp]:
    """For each angle, how many distinct tilts lie below it."""
    order = np.argsort(angles, kind="stable")
    ranks = np.empty(len(angles), np.intp)
    ranks[order] = np.cumsum(np.diff(angles[order], prepend=angles.min()) > _SAME_TILT)
    return ranks


def merged(angles: Floats) -> Floats:
    """Each angle as the mean of those that a stage's jitter alone parts from it."""
    ranks = _ranks(angles)
    return np.asarray((np.bincount(ranks, angles) / np.bincount(ranks))[ranks])


def _order(listed: Floats, wanted: Floats) -> NDArray[np.intp] | None:
    """The rows of `listed` that hold `wanted`, or None if the two are not the same angles."""
    if len(listed) != len(wanted) or not len(listed):
        return None
    errors = np.sort(listed) - np.sort(wanted)
    if np.abs(errors).max() > _OFFSET or np.ptp(errors) > _SCATTER:
        return None
    rows = np.arange(len(listed))
    if np.ptp(listed - wanted) > np.ptp(errors) + 2 * _SAME_TILT:
        rows[np.argsort(_ranks(wanted), kind="stable")] = np.argsort(_ranks(listed), kind="stable")
    return rows


def _is_reordering(rows: NDArray[np.intp] | None) -> bool:
    return rows is not None and bool((np.diff(rows) != 1).any())


def _are_opposite(listed: Floats, wanted: Floats) -> bool:
    """Whether one list may be the other with its sign reversed, and not its order."""
    if len(listed) != len(wanted) or len(listed) < 2:
        return False
    return bool(np.ptp(listed + wanted) < min(_SCATTER, np.ptp(listed - wanted) / 2))


def in_names(setting: Setting, paths: list[Path]) -> Setting | None:
    """The numbers in the files' names, if they are the angles of a list."""
    listed = tilts(setting)
    for field in naming.fields(paths):
        distinct = np.array(list(dict.fromkeys(field.tolist())))
        values = field if len(field) == len(listed) else distinct
        counts = distinct.min() >= 0 and (np.diff(np.sort(distinct)) == 1).all()
        fits = len(values) == len(listed) and not counts
        if fits and np.abs(np.sort(values) - np.sort(listed)).max() < 1:
            return Setting(values, "the names of the files")
    return None


def check_names(setting: Setting, paths: list[Path], log: Log) -> None:
    """Warn if the names hold a list's angles in another order, without their signs or shifted."""
    listed = tilts(setting)
    for field in naming.fields(paths):
        if len(field) != len(listed) or len(field) < 3 or (np.diff(np.sort(field)) == 1).all():
            continue
        sizes = np.abs(listed)
        unsigned = np.abs(np.sort(np.abs(field)) - np.sort(sizes)).max() < 1
        shifted = field.min() < 0 < field.max() and _is_reordering(_order(listed, field))
        if np.abs(np.abs(field) - sizes).max() > 1 if unsigned else shifted:
            at = int(np.argmax(np.abs(np.abs(field) - sizes)))
            log.warn(
                f"{paths[at]} was given the angle {listed[at]:g}° of {setting.source}, against "
                "its name; put each file's name beside its angle"
            )


def against(setting: Setting, known: Setting | None, log: Log, *, follow: bool) -> Setting:
    """Check a list of angles against those that are `known` of the images, and maybe `follow`."""
    if known is None:
        return setting
    listed = tilts(setting)
    wanted = tilts(known)
    rows = _order(listed, wanted)
    if _are_opposite(listed, wanted):
        log.warn(
            f"the angles of {setting.source} run opposite to those of {known.source}; they were "
            "paired with the images by their order, which mirrors the specimen if that is wrong"
        )
    elif rows is not None and _is_reordering(rows):
        done = "were put into that order" if follow else "were paired by their own order"
        log.warn(
            f"the angles of {setting.source} are in another order than those of {known.source}, "
            f"and {done}; a list with no angles or names must be in the order of the images"
        )
        if follow:
            return _taken(replace(setting, value=np.asarray(setting.value)), rows)
    return setting


def against_each_image(setting: Setting, known: Setting, log: Log, *, follow: bool) -> Setting:
    """As `against`, for a list with one angle for each tilt of several images.

    It is spelt out for each image, unless a tilt's images follow each other and are in its order.
    """
    count, wanted = len(tilts(setting)), tilts(known)
    if not 1 < count < len(wanted) or len(wanted) % count:
        return setting
    depth = len(wanted) // count
    by_defocus = np.ptp(wanted.reshape(depth, count), axis=0).max() <= _SAME_TILT
    rows = (np.tile if by_defocus else np.repeat)(np.arange(count), depth)
    spelt = _taken(replace(setting, value=np.asarray(setting.value)), rows)
    checked = against(spelt, known, log, follow=follow)
    return checked if by_defocus or checked is not spelt else setting


def by_angle(setting: Setting, views: Setting, log: Log) -> Setting:
    """A list whose rows state their tilts, in the order of the `views`."""
    wanted = tilts(views)
    setting = _without_tilt_column(setting, wanted)
    if setting.angles is None or (len(setting.value) == len(wanted) and not np.ptp(setting.value)):
        return setting
    fitted = setting.angles.ndim == 2
    listed = setting.angles.mean(axis=1) if fitted else setting.angles
    if fitted and np.ptp(setting.angles, axis=1).max() > _SAME_TILT:
        if len(listed) > 1 and (np.outer(np.diff(listed), np.diff(wanted)) < 0).all():
            _warn_of_opposite(setting, views, log)
        return _interpolated(setting, listed, wanted, log)
    if (rows := _order(listed, wanted)) is not None:
        if _is_reordering(rows):
            log.note("paired", "by their angles with the images", setting.source)
            if _are_opposite(listed, wanted):
                _warn_of_opposite(setting, views, log)
        return _taken(setting, rows)
    ranks = _ranks(wanted)
    centres = np.bincount(ranks, wanted) / np.bincount(ranks)
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, listed)
    reach = min(_SCATTER / 2, np.diff(centres).min(initial=np.inf) / 2)
    nearest[np.abs(listed - centres[nearest]) > reach] = -1
    if missing := sorted(set(ranks.tolist()) - set(nearest.tolist())):
        if len(listed) == len(wanted):
            log.warn(
                f"{setting.source} has other angles than {views.source}, so its rows were paired "
                "with the images by their order"
            )
            return setting
        if fitted:
            return _interpolated(setting, listed, wanted, log)
        raise InputError(
            f"{setting.source} has no row for the tilt {centres[missing[0]]:g}° of {views.source}",
            "give a row for each tilt or for each image",
        )
    if (nearest < 0).any():
        log.warn(
            f"{np.sum(nearest < 0)} rows of {setting.source}, such as that at "
            f"{listed[nearest < 0][0]:g}°, are at no angle of {views.source}, and were left out"
        )
    log.note("paired", "by their angles with the images", setting.source)
    return _shared_out(setting, nearest, ranks, views.source)


def _warn_of_opposite(setting: Setting, views: Setting, log: Log) -> None:
    log.warn(
        f"{setting.source} runs opposite to {views.source}; its rows were paired by their angles, "
        "which is wrong if the two differ in sign"
    )


def _without_tilt_column(setting: Setting, wanted: Floats) -> Setting:
    """A table without titles may hold the angles too, which are then no values."""
    if setting.angles is None and np.ndim(setting.value) == 2 and np.ptp(_ranks(wanted)) > 1:
        known = np.unique(merged(wanted))
        for column, values in enumerate(setting.value.T):
            listed = np.unique(merged(values.clip(-1e9, 1e9)))
            if setting.value.shape[1] > 1 and _order(listed, known) is not None:
                rest = np.delete(setting.value, column, axis=1)
                rest = rest[:, 0] if rest.shape[1] == 1 else rest
                source = f"{setting.source}, less its column of angles"
                return Setting(rest, source, angles=values)
    return setting


def _shared_out(
    setting: Setting, of_rows: NDArray[np.intp], of_views: NDArray[np.intp], source: str
) -> Setting:
    """The values for each view or each tilt, given the tilt of each row and of each view."""
    tilts = list(dict.fromkeys(of_views.tolist()))
    rows = [np.flatnonzero(of_rows == tilt) for tilt in tilts]
    views = [np.flatnonzero(of_views == tilt) for tilt in tilts]
    sizes = {len(each) for each in rows}
    values = setting.value
    if values.ndim == 2 and sizes == {1}:
        return Setting(values[np.concatenate(rows)], setting.source)
    if values.ndim == 1 and all(len(r) in (1, len(v)) for r, v in zip(rows, views, strict=True)):
        shared = np.empty(len(of_views))
        for own, places in zip(rows, views, strict=True):
            shared[places] = values[own]
        return Setting(shared, setting.source)
    if values.ndim == 1 and len(sizes) == 1 and len(tilts) == len(of_views):
        return Setting(values[np.array(rows)], setting.source)
    raise InputError(
        f"the rows of {setting.source} do not fit the images at each angle of {source}",
        "give a row for each tilt or for each image",
    )


def _interpolated(setting: Setting, centres: Floats, wanted: Floats, log: Log) -> Setting:
    """Between the middles of the ranges of tilts that were fitted together."""
    assert setting.angles is not None
    low, high = setting.angles.T
    outside = (
        (wanted[:, None] < low - _SCATTER / 2) | (wanted[:, None] > high + _SCATTER / 2)
    ).all(1)
    if outside.any() and len(centres) > 1:
        log.warn(
            f"{setting.source} has no fit at {outside.sum()} tilts, such as "
            f"{wanted[outside][0]:g}°; they were given the defoci of their neighbours"
        )
    order = np.argsort(centres)
    values = np.interp(wanted, centres[order], setting.value[order])
    return Setting(values, f"{setting.source}, interpolated in the tilt")


def check_defoci(defocus: Floats, lengths: list[int], paths: list[Path], log: Log) -> None:
    """Warn if the files' names hold the defoci that their images were given, in another order."""
    for field in naming.fields(paths):
        given = defocus[np.cumsum(lengths) - 1]
        if not field.min() < 0 < field.max():  # A dash in every name is no sign.
            field, given = np.abs(field), np.abs(given)
        for named in (field, 10 * field):  # in Å or in nm
            same = np.allclose(np.sort(np.abs(named)), np.sort(np.abs(given)))
            if same and np.ptp(field) >= len(field) and not np.allclose(named, given):
                at = int(np.argmax(~np.isclose(named, given)))
                log.warn(
                    f"{paths[at]} was given a defocus of {given[at]:g} Å, against its name; list "
                    "the defoci in the natural order of the files"
                )


def check_means(stated: Setting | None, seen: Mapping[int, float], count: int, log: Log) -> None:
    """Warn if the images have the mean values that a list states, but in another order."""
    if stated is None or np.shape(stated.value) != (count,) or len(seen) < 3:
        return
    listed = stated.value[list(seen)]
    found = np.array(list(seen.values()))
    if min(listed.min(), found.min()) > 0 and listed.std() > _TELLING * listed.mean():
        as_paired = np.std(np.log(listed) - np.log(found))
        as_sorted = np.std(np.log(np.sort(listed)) - np.log(np.sort(found)))
        if as_paired > max(4 * as_sorted, _TELLING):
            log.warn(
                f"the images have the brightnesses of {stated.source} in another order, so its "
                "angles may belong to other images; if the stack was sorted, give sorted angles"
            )
