"""All that the unknowns act on, and the atoms' scattering coefficients that follow from it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..models.views import Views
from ..physics import scattering
from ..runtime.arrays import Floats, Indices
from .species import Species

#: The bounds of an rms displacement along one axis, in Å.
WIDTH_BOUNDS = (0.02, 0.5)
#: In Å. The coefficients are linear over so small a change of a width.
WIDTH_STEP = 0.005


@dataclass(frozen=True, eq=False)
class Scene:
    """The atoms, and how they are seen."""

    views: Views
    species: Species
    positions: Floats
    #: ``[site, species]``: how much of each a site is.
    weights: Floats
    #: ``[site]``: the state on which it is held; 0 too if its strength is free.
    states: Indices
    #: The rms displacement along each axis in Å, for all or for each species.
    widths: Floats | float = scattering.THERMAL_SIGMA
    #: ``[site]``: what it adds to its species' mean square displacement, in Å².
    excess: Floats | None = None
    #: The factor on the absorptive potential.
    diffuse: float = 1.0
    #: ``[species]``, where the images have no absolute scale. The atoms are then points.
    brightness: Floats | None = None

    @property
    def has_scale(self) -> bool:
        """Whether the images give the atoms' strength on an absolute scale."""
        return self.brightness is None


class Coefficients:
    """A scene's atoms in the terms of a basis, with their derivatives."""

    def __init__(self, basis: scattering.Basis, scene: Scene) -> None:
        basis = replace(basis, interaction=basis.interaction * scene.diffuse)
        numbers = scene.species.numbers
        widths = np.broadcast_to(scene.widths, numbers.shape)
        #: ``[species, term]``: the coefficients, and their derivatives by the width.
        self.species, self.by_width = basis.coefficients(numbers, widths)
        if scene.brightness is not None:
            self.species = np.outer(scene.brightness, np.eye(scattering.TERMS)[0])
        #: ``[term]``: one kind of atom that stands for all.
        self.mean: Floats = self.species.mean(axis=0)
        #: ``[level, term]``: the derivatives by strength, from each level to the next.
        self.by_strength = np.diff(np.insert(self.species, 0, 0, 0)[scene.species.typical], axis=0)
        #: ``[site, species]`` and ``[site, species, term]``, with one site for all if none differs:
        #: the widths, the coefficients, and their derivatives by the mean square displacement.
        self.widths = widths[None]
        self.own = self.species[None]
        self.by_variance = (self.by_width / (2 * widths[:, None]))[None]
        if scene.excess is not None:
            self._widen(basis, numbers, widths**2 + scene.excess[:, None])
        #: ``[site, term]``.
        self.terms: Floats = np.einsum("...k,...kt->...t", scene.weights, self.own)

    def _widen(
        self, basis: scattering.Basis, numbers: NDArray[np.int64], variances: Floats
    ) -> None:
        """Below the least width the coefficients go on linearly, so that the gradient holds."""
        self.widths = np.sqrt(np.clip(variances, *np.square(WIDTH_BOUNDS)))
        nearest = np.rint(self.widths / WIDTH_STEP) * WIDTH_STEP
        values, slopes = basis.coefficients(np.tile(numbers, len(nearest)), nearest.ravel())
        shape = (*nearest.shape, values.shape[1])
        self.by_variance = slopes.reshape(shape) / (2 * nearest[..., None])
        self.own = values.reshape(shape) + self.by_variance * (variances - nearest**2)[..., None]
