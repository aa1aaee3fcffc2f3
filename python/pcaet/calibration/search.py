"""The search for the defoci and the astigmatism whose Thon rings the images show.

It is a matched filter: each image's power over its background is correlated with the rings of
every defocus on a grid. Evidence is in nats, ``z |z| / 2`` for a correlation of z standard errors.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..physics.spectra import SIGNIFICANT
from ..runtime.arrays import Flags, Floats, Indices
from .periodograms import SAMPLED, SECTORS
from .thon import RingFit, Rings

# How far from its stated value a defocus is sought: in Å, or as a part of it if that is more.
_REACH = 1200.0
_RELATIVE_REACH = 0.3
#: Trial defoci for each period of the rings. A step is what the weak-phase model may miss a
#: defocus by: 0.2 rad of χ.
STEPS = 16
# The most trials on either side of a stated defocus.
_MOST_STEPS = 400
# The periods of the rings within which the astigmatism is sought.
_ASTIGMATISM_PERIODS = 2
# Evidence that noise does not reach in a search.
_SURE = SIGNIFICANT**2 / 2
# The part of its evidence by which a choice must lead another, as the model has flaws: a crystal's
# few frequencies fit many defoci alike.
_LEAD = 0.3
# The part of the evidence that such a flaw may give to one listing of the defoci over another.
_MODEL_ERROR = 0.1


class Found(NamedTuple):
    """The best of the trials.

    Attributes
    ----------
    listed
        ``[tilt, defocus]``: the stated defoci, with the sign and in the order that fit.
    mistake
        How those differ from the stated ones, in words; None if they do not.
    defocus, sure
        ``[tilt, defocus]``: the best trial, and whether it stands out from noise and from others.
    outliers
        ``[tilt]``: those that are to follow the other tilts, whatever their rings show.
    astigmatism
        As `thon.astigmatism`.
    signed
        Whether the opposite sign of all the defoci fits worse.
    """

    listed: Floats
    mistake: str | None
    defocus: Floats
    sure: Flags
    outliers: Flags
    astigmatism: complex
    signed: bool


class Search:
    """The correlations of all images with all trial defoci, sector by sector.

    A first search gives each image a background of its own, which hides broad rings. One that
    follows an `earlier` fit takes the series' background, and frees only its level and its slope.
    """

    def __init__(self, rings: Rings, stated: Floats, earlier: RingFit | None = None) -> None:
        measured = rings.measured
        self._stated = stated
        self._crystalline = measured.crystalline
        largest = float(np.abs(stated).max())
        reach = max(_REACH, _RELATIVE_REACH * largest)
        self._step = max(min(rings.period, reach) / STEPS, reach / _MOST_STEPS)
        steps = math.ceil(reach / self._step)
        self._offsets = np.arange(-steps, steps + 1)
        self._half = math.ceil(largest / self._step) + steps + 1
        self._margin = 2 * _ASTIGMATISM_PERIODS * STEPS  # with room for a stated one
        last = self._half + self._margin
        trials = self._step * np.arange(-last, last + 1, dtype=np.float64)
        self._turns = np.exp(-2j * np.pi * ((np.arange(SECTORS) + 0.5) / SECTORS - 0.5))

        shape, visibility, blur = (
            (earlier.background, earlier.visibility, earlier.blur)
            if earlier
            else (1.0, measured.signal, 1.0)
        )
        basis = np.vander(measured.q / measured.q[-1], 2) if earlier else measured.smooth
        background = shape * np.exp(measured.log_fit(basis, shape) @ basis.T)
        depth = visibility * np.exp(-blur * rings.blur(trials) / 2)
        excess = measured.samples * (measured.power / background[:, None] - 1)
        self._tables = np.empty((SECTORS, 2, stated.size, len(trials)), np.float32)
        for sector, (sums, norms) in enumerate(self._tables):
            pattern = -depth * np.cos(rings.fixed[sector] - rings.rate[sector] * trials[:, None])
            # What the background could explain is no evidence.
            weighted = basis.T * (measured.samples[:, sector].mean(axis=0) + 1e-9)
            pattern -= pattern @ np.linalg.solve(weighted @ basis, weighted).T @ basis.T
            sums[:] = excess[:, sector] @ pattern.T
            norms[:] = measured.samples[:, sector] @ pattern.T**2

    def astigmatism(self, stated: complex) -> complex | None:
        """The trial at which the images' best defoci, of either sign, correlate most.

        The trials lie around the `stated` value, a quarter of a period apart, as `_peaks` allows.
        It is None if the best lies far from that value and has a far rival: the few directions of
        a bare lattice fit many pairs of a defocus and an astigmatism.
        """
        images = np.argsort(-self._correlation(stated).max(axis=1), kind="stable")[: SAMPLED // 2]
        axis = np.arange(-_ASTIGMATISM_PERIODS, _ASTIGMATISM_PERIODS + 1e-9, 1 / 4)
        grid = (axis[:, None] + 1j * axis).ravel()
        trials = stated + self._step * STEPS * grid[np.abs(grid) <= _ASTIGMATISM_PERIODS]
        scores = np.sum([self._correlation(each, images).max(axis=1) ** 2 for each in trials], 1)
        best = complex(trials[scores.argmax()])
        far = np.minimum(abs(trials - best), abs(trials + best)) > self._step * STEPS / 2
        unclear = far[len(far) // 2] and scores[far].max() > (1 - _LEAD) * scores.max()
        return None if unclear else best

    def best(self, astigmatism: complex) -> Found:
        """Choose the sign and the order, and then each image's defocus.

        Without higher aberrations the rings stay the same if the defoci and the astigmatism both
        change sign, so either sign of `astigmatism` is tried.
        """
        tables = [self._evidence(astigmatism), self._evidence(-astigmatism)]
        listings = _listings(self._stated)
        some = np.s_[:: -(-self._stated.size // SAMPLED)]
        # Each listing's best total over some tilts, for either sign of the astigmatism.
        totals = {
            name: [sum(map(np.max, map(self._marginals, t[some], listed[some]))) for t in tables]
            for name, listed in listings.items()
        }
        # Of the listings that explain the images alike, the simplest is taken.
        most = max(map(max, totals.values()))
        mistake = next(name for name in totals if not _beats(most, max(totals[name])))
        listed = listings[mistake]
        if totals[mistake][1] > totals[mistake][0]:
            astigmatism = -astigmatism
            tables.reverse()
        evidence, opposite = tables

        offsets, sure = map(np.array, zip(*map(self._choose, evidence, listed), strict=True))
        outliers = self._outliers(offsets, sure)
        sure[outliers] = False
        defocus = listed + self._step * offsets
        ours = self._peaks(evidence[sure], defocus[sure]).sum()
        mirrored = self._peaks(opposite[sure], -defocus[sure]).sum()
        return Found(listed, mistake, defocus, sure, outliers, astigmatism, _beats(ours, mirrored))

    def _correlation(self, astigmatism: complex, images: Indices | slice = np.s_[:]) -> Floats:
        """``[image, trial]``: z. Astigmatism gives each sector a defocus of its own."""
        moves = np.rint((astigmatism * self._turns).real / self._step).astype(int)
        starts = np.clip(self._margin - moves, 0, 2 * self._margin)
        parts = zip(self._tables, starts, strict=True)
        sums, norms = np.sum(
            [t[:, images, at : at + 2 * self._half + 1] for t, at in parts], axis=0
        )
        return np.asarray(sums / np.sqrt(norms + 1e-6), np.float64)

    def _evidence(self, astigmatism: complex) -> Floats:
        """``[tilt, defocus, trial]``. The scatter of z over the trials is its true error."""
        z = self._correlation(astigmatism)
        z /= np.maximum(1.48 * np.median(np.abs(z), axis=1, keepdims=True), 1)
        return np.asarray(z * np.abs(z) / 2).reshape(*self._stated.shape, -1)

    def _choose(self, evidence: Floats, listed: Floats) -> tuple[Indices, Flags]:
        """One tilt's best offsets in steps, and whether each is sure."""
        totals = self._marginals(evidence, listed)
        offsets = self._offsets[totals.argmax(axis=1)]
        defocus = listed + self._step * offsets
        # The opposite sign is no rival, as it often has the same rings.
        trials = np.abs(listed[:, None] + self._step * self._offsets)
        rivals = np.abs(trials - np.abs(defocus[:, None])) > self._step * STEPS / 2
        lead = totals.max(axis=1) - totals.max(axis=1, where=rivals, initial=-np.inf)
        unique = lead > _LEAD * (_SURE + self._peaks(evidence, defocus))
        clear = unique.mean() >= 0.5 and totals.max() > _SURE + math.sqrt(len(totals))
        return offsets, unique & clear

    def _outliers(self, offsets: Indices, sure: Flags) -> Flags:
        """``[tilt]``: those far from an offset that most share, and not to be believed.

        On a zone axis, a crystal may fit a wrong defocus better than the right one. So a tilt with
        over half of its power in Bragg peaks is an outlier if it is far, or if its images disagree.
        Any other tilt is one only if both hold.
        """
        even = np.ptp(offsets, axis=1) <= STEPS / 2
        usual = offsets[even & sure.all(axis=1)].mean(axis=1)
        if len(usual) <= np.count_nonzero(sure.any(axis=1)) / 2:
            return np.zeros(len(even), bool)
        middle = np.median(usual)
        reach = SIGNIFICANT * 1.48 * np.median(np.abs(usual - middle)) + STEPS / 2
        far = np.mean(np.abs(offsets - middle) > reach, axis=1) >= 0.5
        return np.asarray(np.where(self._crystalline, far | ~even, far & ~even) & sure.any(axis=1))

    def _peaks(self, evidence: Floats, defocus: Floats) -> Floats:
        """``[image]``: the most evidence within an eighth of a period of each image's `defocus`."""
        near = np.arange(-STEPS // 8, STEPS // 8 + 1)
        return np.asarray(self._around(evidence, defocus, near).max(axis=1, initial=0))

    def _around(self, evidence: Floats, defocus: Floats, offsets: Indices) -> Floats:
        """``[image, offset]``: the evidence at whole steps from each image's `defocus`."""
        trials = np.arange(evidence.shape[1])
        places = defocus[:, None] / self._step + self._half + offsets
        rows = [np.interp(at, trials, row) for at, row in zip(places, evidence, strict=True)]
        return np.reshape(rows, places.shape)

    def _marginals(self, evidence: Floats, listed: Floats) -> Floats:
        """``[defocus, offset]``: the best total of a tilt with that offset for that image.

        The offsets from the `listed` defoci are a Markov chain (Viterbi's algorithm, run both
        ways), whose heavy-tailed steps allow for a missing frame. A mild prior for small offsets
        settles ties.
        """
        scores = self._around(evidence, listed, self._offsets)
        strength = max(scores.sum(axis=0).max(), 0)
        scores -= _margin(strength) * np.abs(self._offsets) / self._offsets[-1] / len(scores)
        jumps = 2 * np.log1p((self._offsets[:, None] - self._offsets) ** 2 / 2, dtype=np.float32)
        totals = scores.copy()
        for order in (range(len(scores)), range(len(scores))[::-1]):
            message = np.zeros(len(jumps))
            for last, image in itertools.pairwise(order):
                message = ((message + scores[last]).astype(np.float32) - jumps).max(axis=1)
                totals[image] += message
        return totals


def _margin(evidence: float) -> float:
    """A difference from this much `evidence` that may be a flaw of the model."""
    return _LEAD * _SURE + _MODEL_ERROR * abs(evidence)


def _beats(ours: float, theirs: float) -> bool:
    return bool(ours - theirs > _SURE + _margin(ours))


def _listings(stated: Floats) -> dict[str | None, Floats]:
    """The stated defoci, and what they would be after the usual mistakes, simplest first."""
    listings = {None: stated, "the opposite sign": -stated, "the reverse order": stated[:, ::-1]}
    if stated.shape[1] == 3:
        for order in ([1, 3, 2], [2, 1, 3], [2, 3, 1], [3, 1, 2]):
            listings[f"the order {', '.join(map(str, order))}"] = stated[:, np.subtract(order, 1)]
    return listings | {"the opposite sign and the reverse order": -stated[:, ::-1]}
