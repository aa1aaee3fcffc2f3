"""What a reconstruction returns, and what it shows its callback."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import notebook
from ..runtime.arrays import Floats
from .alignment import Alignment


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A reconstructed potential.

    Attributes
    ----------
    potential
        ``[z, y, x]`` in V.
    cost
        For each iteration, the summed squared difference between measured and predicted
        amplitudes, with vacuum = 1.
    voxel_size
        In Å.
    settings
        Every setting that was given or derived, by name: numbers, strings and lists of them.
    alignment
        What ``align=True`` found.
    """

    potential: NDArray[np.float32]
    cost: Floats
    voxel_size: float
    settings: dict[str, Any] = field(default_factory=dict)
    alignment: Alignment | None = None

    def __repr__(self) -> str:
        return (
            f"<Reconstruction: {' × '.join(map(str, self.potential.shape))} voxels of "
            f"{self.voxel_size:g} Å after {len(self.cost)} iterations>"
        )

    def _repr_png_(self) -> Any:
        return notebook.picture(self, "plot_slices", self)


@dataclass(frozen=True, eq=False)
class Iteration:
    """A finished iteration: its number, from 1, and its cost."""

    iteration: int
    cost: float
    _fetch: Callable[[], NDArray[np.float32]] = field(repr=False)

    @property
    def potential(self) -> NDArray[np.float32]:
        """A copy of the solver's latest estimate, made when asked for."""
        return self._fetch()
