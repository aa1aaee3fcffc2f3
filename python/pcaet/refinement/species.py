"""What a site may be, and the continuous relaxation of that choice."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics import scattering
from ..runtime.arrays import Floats, Indices

#: Species share a level if their contrasts are within this factor, which a width could mimic.
ALIKE = 1.2


class Species:
    """The elements of the specimen and of its substrate, faintest first.

    A site's *state* is 0 for vacuum, or else 1 + the index of its species. That choice is discrete,
    so until it is made it is relaxed to a *strength*, which has a gradient. The strength runs
    through the *levels* of contrast: 0 is vacuum, 1 the faintest species, 2 the next, and so on.
    Species that are alike share a level.
    """

    def __init__(
        self,
        specimen: ArrayLike,
        substrate: ArrayLike = (),
        contrast: Callable[[int], float] = scattering.contrast,
    ) -> None:
        self._contrast = contrast
        numbers = np.append(specimen, substrate).astype(np.int64)
        contrasts = np.array([contrast(number) for number in numbers.tolist()])
        order = np.argsort(contrasts, kind="stable")
        #: ``[species]``. The substrate's sites only serve the fit of the others.
        self.numbers = numbers[order]
        self.of_substrate = order >= np.size(specimen)
        self.has_film = bool(self.of_substrate.any())
        #: ``[state]``.
        self.contrasts = np.append(0, contrasts[order])
        self.levels = np.append(0, np.cumsum(self.contrasts[1:] > ALIKE * self.contrasts[:-1]))
        #: ``[level]``: the state that stands for it.
        self.typical = np.array([self._typical(level) for level in range(self.levels[-1] + 1)])

    def _typical(self, level: int) -> int:
        states = np.flatnonzero(self.levels == level)
        # If a substrate shares the level, most undecided sites are its own or noise. They stand as
        # the substrate's, so that they do not bias a specimen's width.
        if level and self.of_substrate[states - 1].any():
            states = states[self.of_substrate[states - 1]]
        return int(states[len(states) // 2])

    def strengths(self, numbers: NDArray[np.int64]) -> Floats:
        """The strengths that match the contrasts of these elements, which need not be listed."""
        present, index = np.unique(numbers, return_inverse=True)
        contrasts = [self._contrast(number) for number in present]
        return np.asarray(np.interp(contrasts, self.contrasts, self.levels)[index])

    def level_below(self, strengths: Floats) -> Indices:
        """The lower of the two levels that each strength is made from."""
        return np.clip(np.floor(strengths), 0, len(self.typical) - 2).astype(np.intp)

    def weights(self, strengths: Floats) -> Floats:
        """``[site, state]``: linear between the levels, and beyond the first and the last."""
        below = self.level_below(strengths)
        pure = np.eye(len(self.levels))[self.typical]
        return np.asarray(pure[below] + (strengths - below)[:, None] * np.diff(pure, axis=0)[below])
