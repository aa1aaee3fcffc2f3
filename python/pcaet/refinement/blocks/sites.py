"""Where the atoms are, and what they are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...runtime.arrays import Flags, Floats, Indices
from ..estimate import Block, Estimate, Preconditioner
from ..planes import Planes
from ..scene import Scene
from ..start import Start

# A fainter site is preconditioned as if it had this strength, or noise would throw it about.
_LEAST_STRENGTH = 0.7
# Standard deviations between the levels, from which on tracing hardly mistakes a species.
_DISTINCT = 12.0


@dataclass(frozen=True, eq=False)
class Sites(Block):
    """``[site, (x, y, z, strength)]``, in Å and levels. A held site's strength is its state."""

    LONGEST_STEP = (0.2, 0.2, 0.2, 0.5)

    #: The sites whose strength moves too. The others are held.
    free: Flags
    #: The part of the series for which each atom was there.
    occupancies: Floats | float = 1.0

    @classmethod
    def first(cls, start: Start) -> Self:
        """Free, unless the dose is so high that the given species can be trusted.

        Free strengths are the stiffest unknowns, as neighbours share their low frequencies.
        """
        species, strengths = start.scene.species, start.strengths
        gaps = start.likelihood.information.of_change(start.coefficients.by_strength)
        trusted = gaps.min() > _DISTINCT**2 and start.scene.has_scale and not species.has_film
        held = trusted & (strengths % 1 == 0)
        strengths = np.where(held, species.typical[strengths.astype(np.intp)], strengths)
        return cls(np.column_stack([start.scene.positions, strengths]), ~held)

    @property
    def strengths(self) -> Floats:
        return self.values[:, 3]

    def apply(self, scene: Scene) -> Scene:
        states = (self.strengths * ~self.free).astype(np.intp)
        weights = np.eye(len(scene.species.levels))[states]
        weights[self.free] = scene.species.weights(self.strengths[self.free])
        weights = weights[:, 1:] * np.reshape(self.occupancies, (-1, 1))
        return replace(scene, positions=self.values[:, :3], weights=weights, states=states)

    def gradient(self, at: Estimate) -> Floats:
        slopes = at.coefficients.by_strength[at.scene.species.level_below(self.strengths)]
        by_strength = np.sum(at.by_term * slopes, axis=1) * self.free
        return np.column_stack([at.sums.by_position.sum(axis=0), by_strength])

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """From each unknown's own Fisher information, and that of the `Planes`."""
        information, coefficients = at.likelihood.information, at.coefficients
        faint = self.strengths < _LEAST_STRENGTH
        lifted = Sites(self.values.copy(), self.free | faint)
        lifted.strengths[faint] = _LEAST_STRENGTH
        weights = np.abs(lifted.apply(at.scene).weights)
        precisions = information.position_variances(coefficients.species) ** -0.5
        sharpness = np.sqrt(np.maximum(information.of_change(coefficients.by_strength), 1))
        strength = self.free / sharpness[at.scene.species.level_below(self.strengths)]
        visible = np.sqrt(at.visibility)
        deviations = np.column_stack([1 / (weights @ precisions), strength]) / visible[:, None]

        # The planes stiffen two directions: moves along the axis, and changes of strength. One kind
        # of atom stands for all, with each direction in units of its standard deviation.
        planes = Planes(information, at.scene.positions)
        kinds = np.array([weights.mean(0) @ coefficients.species, coefficients.by_strength.mean(0)])
        moves, amounts = information.whitened(kinds, planes.frequencies)
        along_axis = np.sqrt(information.position_variances(kinds)[0] @ planes.axis**2)
        moves = -2j * np.pi * planes.frequencies * along_axis * moves
        spectra = np.array([moves, amounts / np.sqrt(information.of_change(kinds[1]) + 1)])
        directions = np.array([[*planes.axis, 0], [0, 0, 0, 1]])
        scales = np.column_stack([visible, self.free])

        def apply(gradient: Floats) -> Floats:
            step = deviations * gradient
            stiff = step @ directions.T
            step += (planes.solved(spectra, scales, stiff) - stiff) @ directions
            return deviations * step

        return apply

    def carried(self, step: Floats, origins: Indices) -> Floats:
        """Zero for what is new, and for what is held."""
        step = step[origins] * (origins[:, None] >= 0)
        step[:, 3] *= self.free
        return step
