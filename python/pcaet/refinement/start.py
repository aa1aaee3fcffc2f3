"""What the blocks of unknowns start from."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..alignment.coarse import CoarseAlignment
from ..models.atoms import absorbs, atom_model
from ..models.views import Views
from ..physics.series import TiltSeries
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Backend
from ..runtime.communicator import Communicator
from .learnt import Learnt
from .likelihood import Likelihood, Observed
from .scene import Coefficients, Scene
from .species import ALIKE


@dataclass(eq=False)
class Start:
    """The images, and the first `scene`, to which each block that has started is applied."""

    series: TiltSeries
    scene: Scene
    #: ``[site]``: the strengths that the given atoms have.
    strengths: Floats
    #: Points that the model's grid must hold.
    extent: Floats
    #: Which of the alignment's unknowns are fitted, and any first guess at the tilt axis.
    free_views: Collection[str]
    coarse: CoarseAlignment | None
    backend: Backend
    ranks: Communicator

    def predictor(self, views: Views) -> Callable[[int], Images]:
        """Gives each tilt's images of the first atoms."""
        scene = self.scene
        model = atom_model(self.backend, views, scene.positions, scene.species.numbers, keep=False)
        return model.load(scene.positions, Coefficients(model.basis, scene).terms).intensities

    def rescale(self, factor: float) -> bool:
        """Scale the atoms' contrast by `factor`, if that makes the median atom another species.

        Returns False if the median atom would be fainter than any of the species.
        """
        species = self.scene.species
        contrasts = np.interp(self.strengths, species.levels, species.contrasts)
        strengths = np.interp(factor * contrasts, species.contrasts, species.levels)
        if round(np.median(strengths)) not in (0, round(np.median(self.strengths))):
            self.strengths = strengths
            self.scene = replace(self.scene, weights=species.weights(strengths)[:, 1:])
        return bool(np.median(strengths) > 1 / ALIKE)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Its grid is made for the views as they are when it is first asked for."""
        views, numbers = self.scene.views, self.scene.species.numbers
        absorbing = self.scene.has_scale and absorbs(views, numbers, views.detector.electrons)
        model = atom_model(self.backend, views, self.extent, numbers, absorbing=absorbing)
        kind = Observed if self.scene.has_scale else Learnt
        return Likelihood(self.series, model, ranks=self.ranks, kind=kind)

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.likelihood.model.basis, self.scene)
