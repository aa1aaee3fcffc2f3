"""What a specimen is, and the one sweep of any specimen through any imaging mode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..runtime.arrays import Images
from ..runtime.backend import Backend, Packed
from .imaging import Grid, Imaging, Loss, Slices
from .modes import mode_of
from .views import Views


class Specimen(ABC):
    """Voxels, atoms or a free wave: it gives each view's slices, and takes their gradient back."""

    #: The tilts whose slices it holds at one time.
    group = 1

    def __init__(
        self, backend: Backend, grid: Grid, loss: Loss | None, mode: type[Imaging] | None = None
    ) -> None:
        self.backend = backend
        self.imaging = (mode or mode_of(grid.views))(backend, grid, loss)

    @property
    def views(self) -> Views:
        return self.imaging.views

    def set_views(self, views: Views) -> None:
        """Take the images in a slightly different way, for which the grid has room."""
        self.imaging.set_views(views)

    @abstractmethod
    def slices(self, tilts: Sequence[int]) -> list[Slices]:
        """The slices of those of a group of tilts that this rank images."""

    @abstractmethod
    def pull_back(self, imaged: list[Slices]) -> None:
        """Take in the gradients that have been written for the last `slices`."""

    def intensities(self, tilt: int) -> Images:
        """One tilt's images."""
        return self.imaging.intensities(self.slices([tilt])[0])

    def sweep(
        self,
        tilts: Sequence[int],
        measured: Mapping[int, Packed] | Sequence[Packed],
        *sums: Any,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        """Take each tilt to its images, and its loss's gradient back.

        `sums` are the `losses`, and any `moments` and `by_blur`, of `Imaging.gradient`. Each is
        None or has an entry for every tilt. `pause` is called between the groups.
        """
        for first in range(0, len(tilts), self.group):
            if first:
                pause()
            imaged = self.slices(tilts[first : first + self.group])
            self.imaging.gradients(
                [
                    (s, measured[s.tilt], *(None if x is None else x[s.tilt] for x in sums))
                    for s in imaged
                ]
            )
            self.pull_back(imaged)
