"""Which row of a list belongs to which image: by name, by angle, or by an order that is checked."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ..io.metadata import Metadata, Setting
from ..runtime import checks
from ..runtime.arrays import Floats, Indices
from ..runtime.checks import InputError, option
from . import naming

#: In degrees: images whose angles are closer than this were meant to be at one tilt.
SAME_TILT = 0.25
# In degrees: how far two lists of the same tilts, one rounded or refined, are offset and scatter.
_OFFSET = 10.0
_SCATTER = 3.0


def tilts(setting: Setting) -> Floats:
    """The tilt θ of each row of angles."""
    values: Floats = setting.value
    return values[:, 1] if values.shape[1:] == (3,) else values.ravel()


def ranks(angles: Floats) -> Indices:
    """For each angle, how many distinct tilts lie below it."""
    ordered = np.sort(angles)
    return np.searchsorted(ordered[1:][np.diff(ordered) > SAME_TILT], angles, "right")


def _taken(setting: Setting, rows: Any) -> Setting:
    angles = None if setting.angles is None else setting.angles[rows]
    return replace(setting, value=setting.value[rows], names=(), angles=angles)


def _keys(name: str) -> tuple[str, ...]:
    """A file's name with its folder, alone, and without the words that programs add to it."""
    path = PureWindowsPath(name.casefold())
    stem = re.sub(r"(\.[a-z]\w{1,5})+$", "", path.name)
    return f"{path.parent.name}/{stem}", stem, re.sub(r"(?<=\d)\D+$", "", stem)


def by_name(metadata: Metadata, paths: list[Path]) -> Metadata:
    """One file's settings, with the lists that name their images put into the order of `paths`."""
    named = {key: setting for key, setting in metadata.items() if setting.names}
    if not named or len(paths) == 1:
        return metadata
    first = next(iter(named.values()))
    listed = np.array([_keys(name) for name in first.names])
    # [file, row, key]
    same = np.array([_keys(str(path)) for path in paths])[:, None] == listed
    if not same.any():
        checks.warn(
            f"{first.source} names other files, such as {first.names[0][-60:]!r}, so its rows "
            "were paired with the images by their order"
        )
        return metadata
    found = [np.flatnonzero(each[:, each.any(axis=0).argmax()]) for each in same]
    rows = np.concatenate(found)
    for path, own in zip(paths, found, strict=True):
        if len(own) != max(map(len, found)) or np.isin(rows, own).sum() > len(own):
            raise InputError(
                f"{first.source} has no row of its own for {path}",
                "name each file in full, in as many rows as it has images",
            )
    return metadata | {key: _taken(setting, rows) for key, setting in named.items()}


def _order(listed: Floats, wanted: Floats) -> Indices | None:
    """For each wanted angle its row of `listed`; or None if the two are not the same tilts."""
    if len(listed) != len(wanted):
        return None
    errors = np.sort(listed) - np.sort(wanted)
    if not (np.abs(errors).max() <= _OFFSET and np.ptp(errors) <= _SCATTER):
        return None
    rows = np.arange(len(listed))
    if np.ptp(listed - wanted) > np.ptp(errors) + 2 * SAME_TILT:
        rows[np.argsort(ranks(wanted), kind="stable")] = np.argsort(ranks(listed), kind="stable")
    return rows


def _are_opposite(listed: Floats, wanted: Floats) -> bool:
    """Whether one list may be the other with its sign reversed."""
    return len(listed) == len(wanted) and bool(
        np.ptp(listed + wanted) < min(_SCATTER, np.ptp(listed - wanted) / 2)
    )


def checked(
    angles: Setting, typed: bool, stage: Setting | None, paths: list[Path], others: list[Setting]
) -> Setting:
    """A list held against the best evidence: the `stage`'s angles, the names, or the `others`."""
    if stage and stage.value is not None:
        return _against(angles, stage, follow=not typed, typed=typed)
    listed = tilts(angles)
    for field in naming.numbers(paths):
        if _order(np.repeat(listed, len(field) // len(listed)), field) is not None:
            return _against(angles, Setting(field, "the names of the files"), follow=True)
    for other in others:
        if other.value is not None:
            angles = _against(angles, other, follow=False, typed=typed)
    return angles


def _against(angles: Setting, known: Setting, *, follow: bool, typed: bool = False) -> Setting:
    """Check a list of angles against those `known` of each image; if `follow`, take their order.

    Lists that still conflict are refused, unless the user has `typed` the first to settle that.
    """
    listed, wanted = tilts(angles), tilts(known)
    sources = f"the angles of {angles.source} and {known.source}"
    spelt = np.repeat(np.arange(len(listed)), len(wanted) // len(listed))
    order = _order(listed[spelt], wanted)
    if _are_opposite(listed, wanted):
        conflict = "run opposite to each other"
    elif order is None:
        if not follow or len(listed) != len(wanted):
            return angles
        conflict = "differ"
    else:
        rows = spelt[order]
        # If each row is first used in the list's order, the lists agree on the order of the tilts.
        if (np.diff(np.unique(rows, return_index=True)[1]) > 0).all():
            return angles if (rows == spelt).all() else _taken(angles, rows)
        conflict = "are in another order"
        if follow:
            checks.warn(f"{sources} {conflict}, and the second was taken")
            return _taken(angles, rows)
    if not typed:
        raise InputError(
            f"{sources} {conflict}",
            f"give {option('tilt_angles')} a plain list in the images' order, and reverse its "
            f"sign only with {option('tilt_sign')}",
        )
    checks.warn(f"{sources} {conflict}, and the first was taken")
    return angles


def by_angle(defocus: Setting, angles: Setting) -> Setting:
    """Defoci whose rows state their tilts, for each of the `angles` or as ``[tilt, defocus]``."""
    listed, wanted = defocus.angles, tilts(angles)
    if listed is None or (len(listed) == len(wanted) and not np.ptp(defocus.value)):
        return defocus
    if _are_opposite(listed, wanted):
        checks.warn(
            f"the angles of {defocus.source} and {angles.source} run opposite to each other; the "
            "defoci were paired by angle, so check that both have the same sign"
        )
    if (rows := _order(listed, wanted)) is not None:
        return _taken(defocus, rows)
    if defocus.smooth:
        rows = np.argsort(listed)
        values = np.interp(wanted, listed[rows], defocus.value[rows])
        return Setting(values, f"{defocus.source}, interpolated in the tilt")
    # Each row goes to the nearest tilt. Those at none are of images that have been left out.
    tilt_of = ranks(wanted)
    distances = np.abs(listed[:, None] - wanted)
    nearest = np.where(distances.min(axis=1) <= _SCATTER / 2, tilt_of[distances.argmin(axis=1)], -1)
    found = [defocus.value[nearest == tilt].ravel() for tilt in dict.fromkeys(tilt_of.tolist())]
    if len({*map(len, found)}) > 1 or not len(found[0]):
        raise InputError(
            f"{defocus.source} has not the same number of rows at each angle of {angles.source}",
            "give a row for each tilt or for each image",
        )
    return Setting(np.array(found), defocus.source)
