"""One pass of the atoms' model over all the tilts, with the sums of its gradients."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._cpu import WRENCH
from ..physics import geometry, scattering
from ..runtime import bundles, memory
from ..runtime.arrays import Floats, Images, Indices, Values
from ..runtime.backend import Packed
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from .atoms import AtomModel, Gradients
from .sensitivity import Sensitivity
from .views import Views

# Fewer sectors scatter too much, and narrower ones miss what changes slowly from tilt to tilt.
_SECTORS = 8
# Parts of the way through a series. They are uneven, or all might be a crystal's zone axes.
_SAMPLED_TILTS = (0.12, 0.39, 0.62, 0.86)


def sectors(views: Views) -> Indices:
    """``[tilt]``: the sector of each tilt. Sectors are runs of neighbouring angles, from 0 up."""
    count = len(views.angles)
    ranks = np.argsort(np.argsort(views.angles[:, geometry.TILT], kind="stable"))
    return ranks * min(_SECTORS, count) // count


@dataclass(frozen=True, eq=False)
class Sums:
    """The loss and its gradients, on the host.

    Attributes
    ----------
    losses
        ``[tilt, defocus]``.
    by_position, by_term
        ``[sector, atom, (x, y, z)]`` and ``[sector, atom, term]``.
    by_view, moments
        The gradients by the views, and each image's moments, from which the imaging mode made them.
    by_blur
        If asked for: by the logarithm of each entry of the MTF, in the model's `field_shape`.
    residual_map
        If asked for: minus the gradient by the potential, as a volume of the model's sampling
        about the centre of its `grid`.
    """

    losses: Floats
    by_position: Floats
    by_term: Floats
    by_view: Sensitivity
    moments: Floats
    by_blur: Images | None
    residual_map: Values | None


class AtomSweep:
    """Holds each tilt's `measured` images, as the model's loss takes them, on the device.

    `ranks` share the sectors, and all get all the sums. So do the threads of a CPU, as a small wave
    that they shared would spend its time between their caches. No sector is split, so the sums have
    the same bits on any number of either. Only the residual's map differs with the ranks.
    """

    def __init__(
        self, model: AtomModel, measured: list[Any], ranks: Communicator | None = None
    ) -> None:
        self.model = model
        self.sectors = sectors(model.views)
        self._measured = measured
        self._ranks = ranks or Communicator()
        owners = self.sectors * self._ranks.size // (self.sectors.max() + 1)
        self._own = np.flatnonzero(owners == self._ranks.rank).tolist()
        own = np.unique(self.sectors[self._own])
        #: Each thread's tilts, and its model.
        self._shares = [
            np.flatnonzero(np.isin(self.sectors, part)).tolist()
            for part in np.array_split(own, model.most_twins(len(own)))
        ]
        self._twins: list[AtomModel] = []

    def run(
        self, positions: Floats, terms: Floats, *, with_blur: bool = False, with_map: bool = False
    ) -> Sums:
        """For atoms at `positions` with the coefficients `terms`.

        The host waits for the device twice: to send the atoms, and to fetch the sums.
        """
        model = self.model
        backend = model.backend
        if len(set(self._ranks.allgather(float(positions.sum() + terms.sum()).hex()))) > 1:
            raise InputError(
                "the ranks no longer have the same atoms, as their machines round differently",
                "use machines with the same processor and the same libraries",
            )
        if with_map:  # which is large
            self._twins.clear()
            memory.trim()
        layout = self._layout(len(positions), with_blur, with_map)
        results = bundles.Results(backend, layout)
        out = results.arrays
        volume = backend.zeros(layout["map"][0]) if with_map else None
        by_position, by_term, by_blur = (
            [out[name][sector] for sector in self.sectors.tolist()] if name in out else []
            for name in ("by_position", "by_term", "by_blur")
        )
        model.sums = Gradients(by_position, by_term, out["wrenches"], volume)

        def sweep(own: AtomModel, tilts: list[int]) -> None:
            own.set_views(model.views)
            own.load(positions, terms).sums = model.sums
            own.sweep(tilts, self._measured, out["losses"], out["moments"], by_blur or None)

        if with_map or len(self._shares) < 2:  # A map takes the tilts in order.
            sweep(model, self._own)
        else:
            self._twins = self._twins or [model.twin() for _ in self._shares]
            with ThreadPoolExecutor(len(self._twins)) as pool:
                list(pool.map(sweep, self._twins, self._shares))
        if volume is not None:
            backend.kernels.copy(volume, out["map"])
        del volume, model.sums
        sums = {name: self._ranks.allreduce(part) for name, part in results.to_host().items()}
        rotations = geometry.rotations(model.views.angles)
        rigid = _rigid_moments(positions, terms, rotations, sums["wrenches"])
        mixing = np.kron(np.eye(model.potentials), model.footprint.mixing)
        return Sums(
            sums["losses"].copy(),
            sums["by_position"].copy() if with_map else sums["by_position"],
            np.concatenate(sums["by_term"].swapaxes(0, 1), axis=2) @ mixing.T,
            Sensitivity(*model.imaging.sensitivity(sums["moments"]), *rigid),
            sums["moments"].copy(),
            sums["by_blur"].sum(axis=0) if with_blur else None,
            sums.get("map"),
        )

    def images(self, positions: Floats, terms: Floats) -> Iterator[tuple[Any, Images]]:
        """Each tilt's measured images, and its predicted intensities."""
        model = self.model
        backend = model.backend
        model.load(positions, terms)
        count = len(self._measured)
        size = self._ranks.size
        for first in range(0, count, size):
            own = first + self._ranks.rank
            shared = self._ranks.allgather(model.intensities(own) if own < count else None)
            for measured, predicted in zip(self._measured[first:], shared, strict=False):
                assert predicted is not None
                packed = isinstance(measured, Packed)
                yield backend.to_host(backend.unpack(measured)) if packed else measured, predicted

    def curvature(self, positions: Floats, terms: Floats, change: Floats) -> float:
        """About the loss's second derivative along a `change` of the terms, from a few tilts.

        It is the Gauss-Newton curvature, by a finite difference of the images.
        """
        model = self.model
        tilts = [int(part * len(self._measured)) for part in _SAMPLED_TILTS]
        before, after = (
            np.sqrt(np.maximum(list(map(model.load(positions, values).intensities, tilts)), 0))
            for values in (terms, terms + change)
        )
        squares = model.views.weighted_squares(np.concatenate(after - before)).sum()
        return float(2 * squares * len(self._measured) / len(tilts))

    def _layout(self, atoms: int, with_blur: bool, with_map: bool) -> bundles.Layout:
        model = self.model
        images = model.views.defocus.shape
        count = int(self.sectors.max()) + 1
        _, ny, nx = model.grid.slice_shape
        layout: dict[str, tuple[tuple[int, ...], DTypeLike]] = {
            "losses": (images, np.float64),
            "by_position": ((count, atoms, 3), np.float64),
            "by_term": (
                (count, model.potentials, atoms, model.footprint.mixing.shape[1]),
                np.float32,
            ),
            "wrenches": ((images[0], WRENCH), np.float64),
            "moments": ((*images, *model.imaging.moment_shape), np.float64),
        }
        if with_blur:
            layout["by_blur"] = ((count, *model.grid.field_shape), np.float32)
        if with_map:
            layout["map"] = ((nx, ny, nx), np.float32)
        return layout


def _rigid_moments(
    positions: Floats, terms: Floats, rotations: Floats, wrenches: Floats
) -> tuple[Floats, Floats, Floats]:
    """The torque, the centre and the spread of the atoms in each view."""
    weights = terms[:, : scattering.TERMS].sum(axis=1) ** 2 + 1e-30
    weights /= max(weights.sum(), 1e-30)
    centre = weights @ positions
    arms = positions - centre
    torques = wrenches[:, 3:] - np.cross(centre, wrenches[:, :3])
    spreads = np.einsum("tij,jk,tik->ti", rotations, (weights * arms.T) @ arms, rotations)
    return np.einsum("tij,tj->ti", rotations, torques), rotations @ centre, spreads
