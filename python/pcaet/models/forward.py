"""The solver's forward model on its own, for other optimisers."""

import threading
from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..physics.series import TiltSeries, check_series
from ..runtime import checks, devices
from ..runtime.backend import Packed, packed_size
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from .imaging import Loss
from .measurements import Measurements
from .region import checked_region
from .voxels import VoxelModel


class ForwardModel:
    """A series' images, loss and gradient as functions of the potential, with their workspace.

    The loss is the summed squared difference between measured and predicted amplitudes, with
    vacuum = 1. Each method takes a `volume` ``[z, y, x]`` in V, which is taken as zero outside the
    support, and `tilts`, the indices of the tilts to use (by default all). Results are in numpy.

    For projections the volume is in the images' unit per Å, the images are its line integrals, and
    the loss compares them with the measured ones once each image's best background is added.

    Parameters
    ----------
    series, shape, binning, support, device, threads
        As for `reconstruct`.

    Attributes
    ----------
    shape
        ``(z, y, x)`` of the volume.
    """

    @checks.public
    def __init__(
        self,
        series: TiltSeries,
        *,
        shape: tuple[int, int, int] | None = None,
        binning: int | None = None,
        support: ArrayLike | str | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> None:
        check_series(series)
        self._measurements = Measurements(series)
        views = self._measurements.views
        region = checked_region(views, shape, support, Communicator())
        grid = region.grid(views, None if binning is None else checks.integer("binning", binning))
        self._backend = backend = devices.for_device(device, threads)
        floats = 3 * packed_size(grid.shape) + packed_size(grid.upright_shape) + series.images.size
        what = f"a volume of {' × '.join(map(str, grid.shape))} voxels"
        backend.require(
            4 * floats + grid.workspace_bytes(Loss.SQUARES), what, "give a smaller shape"
        )
        self.shape: tuple[int, int, int] = grid.shape
        self._model = VoxelModel(backend, grid, Loss.SQUARES)
        self._lock = threading.Lock()
        self._volume = backend.stack(grid.shape)
        self._measured: dict[int, Packed] = {}
        self._mask = region.flags(backend)
        self._remake = partial(
            ForwardModel,
            series,
            shape=shape,
            binning=binning,
            support=support,
            device=device,
            threads=threads,
        )

    def __repr__(self) -> str:
        return f"<ForwardModel: {' × '.join(map(str, self.shape))} voxels on {self._backend.name}>"

    def __reduce__(self) -> tuple[object, ...]:
        """A copy makes its own workspace."""
        return self._remake, ()

    @checks.public
    def images(self, volume: ArrayLike, tilts: Iterable[int] | None = None) -> NDArray[np.float32]:
        """The predicted intensities ``[tilt, defocus, y, x]``, with vacuum = 1 in every image."""
        chosen = self._tilts(tilts)
        views = self._model.views
        images = np.empty((len(chosen), views.defocus.shape[1], *views.image_shape), np.float32)
        with self._lock:
            self._load(volume)
            for row, tilt in enumerate(chosen):
                images[row] = self._model.intensities(tilt) / views.gains[tilt, :, None, None]
        return images

    @checks.public
    def loss(self, volume: ArrayLike, tilts: Iterable[int] | None = None) -> float:
        """The loss."""
        return self._evaluate(volume, self._tilts(tilts), None)

    @checks.public
    def gradient(
        self, volume: ArrayLike, tilts: Iterable[int] | None = None
    ) -> tuple[float, NDArray[np.float32]]:
        """The loss, and its gradient ``[z, y, x]`` in 1/V."""
        backend = self._backend
        gradient = backend.zeros(self.shape)
        loss = self._evaluate(volume, self._tilts(tilts), gradient)
        backend.kernels.confine(gradient, self._model.grid.radius, self._mask)
        return loss, backend.to_host(backend.unpack(gradient))

    def _evaluate(self, volume: ArrayLike, tilts: list[int], gradient: Packed | None) -> float:
        model, backend = self._model, self._backend
        losses = backend.empty((max(len(tilts), 1), model.views.defocus.shape[1]), np.float64)
        with self._lock:
            self._load(volume)
            for row, tilt in enumerate(tilts):
                if tilt not in self._measured:
                    images = model.usable(self._measurements.read(tilt), tilt)
                    self._measured[tilt] = backend.pack(images)
                model.load(self._volume)
                if gradient is None:
                    model.imaging.misfit(model.slices([tilt])[0], self._measured[tilt], losses[row])
                else:
                    model.sweep([tilt], self._measured, {tilt: losses[row]})
                    model.add_back(1.0, gradient)
        return float(backend.to_host(losses)[: len(tilts)].sum())

    def _tilts(self, tilts: Iterable[int] | None) -> list[int]:
        count = len(self._model.views.angles)
        if tilts is not None and not np.iterable(tilts):
            raise InputError(f"tilts must be a list of indices, got {tilts!r}")
        given = range(count) if tilts is None else tilts
        chosen = [checks.integer("an index in tilts", tilt, least=0) for tilt in given]
        if max(chosen, default=0) >= count:
            raise InputError(f"tilts holds {max(chosen)}, but there are {count} tilts")
        return chosen

    def _load(self, volume: ArrayLike) -> None:
        array = checks.real_array("volume", volume, "z, y, x")
        backend = self._backend
        if array.shape != self.shape:
            raise InputError(f"volume has shape {array.shape}, but the model {self.shape}")
        backend.kernels.copy(backend.asarray(array), self._volume)
        backend.kernels.confine(self._volume, self._model.grid.radius, self._mask)
        self._model.load(self._volume)
