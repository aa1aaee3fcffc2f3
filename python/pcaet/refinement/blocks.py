"""The unknowns of a refinement, as a list of parameter blocks.

To add an unknown, write its `Block`, list it in `Blocks`, and pass its values to the likelihood in
`Estimate`. A block that is not fitted has no values: so it takes no room in the optimiser's
vectors, and checkpoints that do not know of it still resume.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics.geometry import Floats
from ..physics.scattering import TERMS
from ..solver.lbfgs import Preconditioner
from . import envelope
from .likelihood import Likelihood
from .species_table import WIDTH_BOUNDS, Species, mixed

if TYPE_CHECKING:
    from .estimate import Estimate

# A fainter site is preconditioned as if it had this strength, or noise would throw it about.
_LEAST_STRENGTH = 0.7
# Likewise for one that few of the tilts see.
_LEAST_VISIBILITY = 0.3
_WIDTH_DIFFERENCE = 1e-4  # Å, for the central difference of the widths' penalty
# Damps the steps of the envelope where the images say little, as if it were known to 10%.
_ENVELOPE_PRECISION = 100.0
_ALWAYS = ("values", "free", "corrections", "first")


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """Unknowns of one kind. The arrays are never changed in place."""

    #: The field that each key of a checkpoint holds. The keys are part of the file format.
    STORED: ClassVar[Mapping[str, str]]
    #: How far a value may move in one step. It is broadcast against the values.
    MAX_STEP: ClassVar[ArrayLike] = np.inf
    BOUNDS: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    values: Floats

    @abstractmethod
    def gradient(self, at: Estimate) -> Floats:
        """Of the objective, in the shape of the values."""

    @abstractmethod
    def preconditioner(self, at: Estimate) -> Preconditioner:
        """An estimate of the inverse of this block's Hessian, for arrays of the values' shape."""

    def penalty(self, at: Estimate) -> float:
        """What this block adds to the negative log likelihood, to make the objective."""
        return 0.0

    def moved(self, step: Floats) -> Floats:
        """The values after a step, within the limits."""
        longest = np.asarray(self.MAX_STEP)
        return np.clip(self.values + np.clip(step, -longest, longest), *self.BOUNDS)


@dataclass(frozen=True, eq=False)
class Sites(Block):
    """``[site, (x, y, z, strength)]``, in Å, and in levels or rows of the `Species`."""

    STORED: ClassVar = {"values": "values", "free": "free", "occupancy": "occupancies"}
    MAX_STEP = (0.2, 0.2, 0.2, 0.5)

    #: The sites whose strength moves too. The others are held on their species.
    free: NDArray[np.bool_]
    #: The part of the series for which each atom was there. Empty if all are whole.
    occupancies: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def positions(self) -> Floats:
        return self.values[:, :3]

    @property
    def strengths(self) -> Floats:
        return self.values[:, 3]

    def gradient(self, at: Estimate) -> Floats:
        slopes = at.table.by_strength[at.species.intervals(self.strengths)]
        by_strength = np.sum(at.evaluation.by_term * slopes, axis=1) * self.free
        return np.column_stack([at.evaluation.by_position, by_strength])

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """From each unknown's own Fisher information, and that of the `Planes`."""
        if not self.values.size:
            return lambda gradient: gradient
        information = at.information
        faint = self.strengths < _LEAST_STRENGTH
        weights = at.species.weights(np.maximum(self.strengths, _LEAST_STRENGTH), self.free | faint)
        precision = 1 / np.sqrt(information.position_variances(at.table.species))
        position = np.einsum("ak,ki->ai", np.abs(weights), precision) ** -2.0
        curvature = np.maximum(information.of_change(at.table.by_strength), 1.0)
        strength = self.free / curvature[at.species.intervals(self.strengths)]
        variances = np.column_stack([position, strength])
        deviations = np.sqrt(variances / np.maximum(at.visibility, _LEAST_VISIBILITY)[:, None])

        # One kind of atom stands for all, each in units of its own standard deviations.
        planes = at.planes
        kind = np.abs(weights).mean(axis=0, keepdims=True) @ at.table.species
        change = at.table.by_strength.mean(axis=0, keepdims=True)
        along_axis = information.position_variances(kind)[0] @ planes.axis**2
        spectra = [planes.of_moves(kind) * np.sqrt(along_axis)]
        if self.free.any():
            spectra.append(planes.of_amounts(change) / np.sqrt(information.of_change(change) + 1))
        directions = np.array([[*planes.axis, 0], [0, 0, 0, 1]])[: len(spectra)]
        scales = np.column_stack([np.sqrt(at.visibility), self.free])[:, : len(spectra)]

        def apply(gradient: Floats) -> Floats:
            step = deviations * gradient
            stiff = np.einsum("ai,ki->ak", step, directions)
            softened = planes.solved(np.vstack(spectra), scales, stiff)
            return np.asarray(
                deviations * (step + np.einsum("ak,ki->ai", softened - stiff, directions))
            )

        return apply


@dataclass(frozen=True, eq=False)
class Variation(Block):
    """``[site]``: what each adds to its species' mean square displacement, in Å².

    It is empty until the atoms are seen to differ.
    """

    STORED: ClassVar = {"excess": "values", "excess_mean": "means", "excess_variance": "variances"}
    MAX_STEP = 0.02

    #: Of each site's normal prior.
    means: Floats
    variances: Floats

    def of(self, sites: NDArray[np.intp]) -> Variation:
        """For some of the sites."""
        if not self.values.size:
            return self
        return Variation(self.values[sites], self.means[sites], self.variances[sites])

    def gradient(self, at: Estimate) -> Floats:
        if not self.values.size:
            return self.values
        return np.asarray(at.by_variance.sum(axis=1) + (self.values - self.means) / self.variances)

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """As for the sites."""
        if not self.values.size:
            return lambda gradient: gradient
        wider = mixed(at.weights, at.table.by_variance)
        curvatures = at.visibility * at.information.of_change(wider)
        deviations = 1 / np.sqrt(curvatures + 1 / self.variances)
        kind = wider.mean(axis=0, keepdims=True)
        spectra = at.planes.of_amounts(kind) / np.sqrt(at.information.of_change(kind) + 1)
        scales = (np.sqrt(curvatures) * deviations)[:, None]
        return lambda gradient: (
            deviations * at.planes.solved(spectra, scales, (deviations * gradient)[:, None])[:, 0]
        )

    def penalty(self, at: Estimate) -> float:
        return float(np.sum((self.values - self.means) ** 2 / self.variances) / 2)


@dataclass(frozen=True, eq=False)
class ThermalWidths(Block):
    """``[species]``: the rms displacement along each axis, in Å."""

    STORED: ClassVar = {"thermal": "values"}
    MAX_STEP = 0.04
    BOUNDS = WIDTH_BOUNDS

    species: Species

    def gradient(self, at: Estimate) -> Floats:
        table = at.table
        gradient = 2 * self.values * at.by_variance.sum(axis=0)
        change = _WIDTH_DIFFERENCE * table.by_width
        wider = self._penalties(at, table.species + change)
        narrower = self._penalties(at, table.species - change)
        return np.asarray(gradient + (wider - narrower) / (2 * _WIDTH_DIFFERENCE))

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's, with the Fisher information summed over the sites of each level.

        Species that are alike keep one width, or the widths would drive them apart. A film keeps
        its first width, as only those of its atoms are seen that noise makes sharper.
        """
        members = np.sum(at.weights**2, axis=0) + 1
        curvatures = members * at.information.of_change(at.table.by_width)
        levels = self.species.levels[1:]
        fitted = ~self.species.in_film
        together = np.equal.outer(levels, levels) & np.outer(fitted, fitted)
        inverse = together / (together @ curvatures + 1)
        if at.blocks.envelope.values.size:
            # A width that all share looks like an envelope. So their mean is held, by projecting,
            # with the weight of what each says about the envelope.
            shares = inverse @ curvatures
            inverse = inverse - np.outer(shares, shares) / (shares @ curvatures + 1e-30)
        return lambda gradient: inverse @ gradient

    def penalty(self, at: Estimate) -> float:
        return float(self._penalties(at, at.table.species).sum())

    def _penalties(self, at: Estimate, coefficients: Floats) -> Floats:
        """``[species]``: -¼ Σ log σ², over the held atoms' Cramér-Rao variances along each axis.

        Atoms whose positions follow the noise look sharper by the variance of those positions.
        This term cancels that bias of the widths, to first order.
        """
        sites = at.blocks.sites
        held = sites.strengths[~sites.free].astype(np.intp)
        members = np.bincount(held, minlength=len(self.values) + 1)[1:]
        variances = at.information.position_variances(coefficients)
        return np.asarray(-0.25 * members * np.log(variances).sum(axis=1))


@dataclass(frozen=True, eq=False)
class ViewCorrections(Block):
    """The vector of the alignment's `Unknowns`. It is empty if the views are not fitted."""

    STORED: ClassVar = {"corrections": "values", "first": "initial"}

    #: The values at the start, for which the model's grid is sized.
    initial: Floats
    #: How far each may move in one step.
    limits: Floats | float = np.inf

    def moved(self, step: Floats) -> Floats:
        return self.values + np.clip(step, -self.limits, self.limits)

    def gradient(self, at: Estimate) -> Floats:
        return at.evaluation.by_correction

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """The Gauss-Newton step of all the views together, with the atoms held."""
        return at.evaluation.newton or (lambda gradient: gradient)


@dataclass(frozen=True, eq=False)
class Envelope(Block):
    """The logarithm of the `envelope` at its knots. It is empty if the envelope is not fitted."""

    STORED: ClassVar = {"envelope": "values", "first_envelope": "initial"}
    MAX_STEP = 0.1
    BOUNDS = envelope.BOUNDS

    #: The values at the start, for which the atoms' information is worked out.
    initial: Floats

    def gradient(self, at: Estimate) -> Floats:
        return at.evaluation.by_envelope

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's. Until some sites are held, their strengths would trade against its height."""
        if not self.values.size or at.blocks.sites.free.all():
            return lambda gradient: 0 * gradient
        ties = np.eye(self.values.size)
        if at.species.in_film.any():
            ties = envelope.ties(at.likelihood.model.views.pixel_size)
        variances = 1 / (at.information.of_envelope(at.terms) @ ties**2 + _ENVELOPE_PRECISION)
        return lambda gradient: ties @ (variances * (gradient @ ties))


@dataclass(frozen=True, eq=False)
class Absorption(Block):
    """One factor on every atom's absorptive potential. It is empty if they have none.

    It is 1 for the Einstein model's thermal diffuse scattering, and 0 for images that have none.
    It may pass below 0, so that such images do not hold it on a bound.
    """

    STORED: ClassVar = {"absorption": "values", "absorption_curvature": "curvatures"}
    MAX_STEP = 0.5
    BOUNDS = (-1.0, 3.0)

    #: Of the negative log likelihood, at the start. Atoms absorb together, so it is measured.
    curvatures: Floats

    @staticmethod
    def first(likelihood: Likelihood, positions: Floats, terms: Floats) -> Absorption:
        """The start, for atoms whose `terms` have the factor 1."""
        change = -terms * (np.arange(terms.shape[1]) >= TERMS)
        curvature = 2 * likelihood.electrons * likelihood.sweep.curvature(positions, terms, change)
        return Absorption(np.ones(1), np.array([curvature + 1]))

    @property
    def factor(self) -> float:
        """Never quite 0, as the gradient is found by dividing by it."""
        return float(self.values.sum()) or 1e-12

    def gradient(self, at: Estimate) -> Floats:
        slope = np.sum(at.evaluation.by_term[:, TERMS:] * at.terms[:, TERMS:]) / self.factor
        return np.full(self.values.size, slope)

    def preconditioner(self, at: Estimate) -> Preconditioner:
        return lambda gradient: gradient / self.curvatures


class Blocks(NamedTuple):
    """All the unknowns. Checkpoints hold vectors in this order."""

    widths: ThermalWidths
    views: ViewCorrections
    envelope: Envelope
    sites: Sites
    variation: Variation = Variation(*np.zeros((3, 0)))
    absorption: Absorption = Absorption(*np.zeros((2, 0)))

    def vector(self) -> Floats:
        """All the values, end to end."""
        return join(block.values for block in self)

    def split(self, vector: Floats) -> list[Floats]:
        """A vector's part for each block, in the shape of its values."""
        parts = np.split(vector, np.cumsum([block.values.size for block in self])[:-1])
        return [part.reshape(block.values.shape) for part, block in zip(parts, self, strict=True)]

    def with_values(self, parts: Iterable[Floats]) -> Blocks:
        return Blocks._make(
            dataclasses.replace(block, values=part) for block, part in zip(self, parts, strict=True)
        )

    def record(self) -> dict[str, Any]:
        """The entries of a checkpoint. Empty arrays are left out, but for the first format's."""
        entries = {
            key: getattr(block, name) for block in self for key, name in block.STORED.items()
        }
        return {key: value for key, value in entries.items() if value.size or key in _ALWAYS}

    def restored(self, record: Mapping[str, Any]) -> Blocks:
        """The same blocks, with the entries that a checkpoint holds."""
        return Blocks._make(
            dataclasses.replace(
                block, **{name: record[key] for key, name in block.STORED.items() if key in record}
            )
            for block in self
        )

    def carried(self, vector: Floats, later: Blocks, origins: NDArray[np.intp]) -> Floats:
        """A step of these blocks as one of `later` ones, whose sites had the indices `origins`.

        It is zero for what is new, which has the origin -1, and for what is held.
        """
        step = self.with_values(self.split(vector))
        sites = np.where(origins[:, None] >= 0, step.sites.values[origins], 0)
        sites[:, 3] *= later.sites.free
        excess = np.zeros(later.variation.values.size)
        if excess.size and step.variation.values.size:
            excess = step.variation.values[origins]
        return step._replace(
            sites=dataclasses.replace(step.sites, values=sites),
            variation=dataclasses.replace(step.variation, values=excess),
        ).vector()


def join(parts: Iterable[Floats]) -> Floats:
    """The reverse of `Blocks.split`."""
    return np.concatenate([part.ravel() for part in parts])
