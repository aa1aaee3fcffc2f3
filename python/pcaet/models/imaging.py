"""What an imaging mode is: the step from one view's slices to its images, loss and gradient."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..ops.camera import centred_exposures
from ..physics import scattering
from ..physics.alignment import Alignment
from ..physics.geometry import rotations
from ..physics.series import TiltSeries
from ..runtime import bundles
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Array, Backend, Packed
from .views import Views


class Loss(enum.Enum):
    """What a fit asks a mode to minimise."""

    SQUARES = enum.auto()
    #: The squares, and any prior that the mode needs to tell a volume from its own unknowns.
    REGULARISED = enum.auto()
    #: The exact likelihood of the detector's noise.
    LIKELIHOOD = enum.auto()


@dataclass(eq=False)
class Grid:
    """The sizes of a specimen's slices, and of any wave that passes through them."""

    views: Views
    #: Of the slices, in Å.
    sampling: float
    #: The most planes, rows and columns of any view.
    slice_shape: tuple[int, ...]
    wave_shape: tuple[int, ...]
    #: The period on which the lens works, and the points at which the detector samples it.
    period_shape: tuple[int, ...]
    field_shape: tuple[int, ...]
    #: The Å along the beam by which a slice's values are multiplied to give a line integral.
    length: float = 1.0
    #: ``(x, y, z)`` of the slices' centre in the specimen, in Å.
    centre: Floats = field(default_factory=lambda: np.zeros(3))
    #: The atomic number whose diffuse scattering is imaged, if the slices have an attenuation.
    absorber: int | None = None


@dataclass(frozen=True, eq=False)
class Slices:
    """One view of a specimen, and where its gradients go. `gradient` may be `potential` itself."""

    tilt: int
    potential: Packed
    #: The step in Å after each slice. The last ends in the plane through the tilt axis.
    spacing: Floats
    gradient: Packed
    attenuation: Packed | None = None
    by_attenuation: Packed | None = None
    #: The wave that enters, if it is not a plane wave of 1.
    incident: Array | None = None
    by_incident: Array | None = None


class Imaging(ABC):
    """An imaging mode. The class describes a kind of images; an instance has a device's workspace.

    Without a `loss` it only forms images, which takes less memory.
    """

    #: Of a volume that is found from its images.
    unit: ClassVar[str]
    #: Whether images have a defocus, a microscope, and a vacuum level that counts electrons.
    has_lens: ClassVar[bool]
    #: Whether an image depends only on the sum of the slices. The mode then gets that one slice.
    additive: ClassVar[bool]
    #: The unknowns of an alignment that the images can tell apart from a volume.
    alignable: ClassVar[tuple[str, ...]]
    #: The least pixels along the longer side of reduced images that still fix their shifts.
    least_pixels: ClassVar[int]
    #: A volume's step, in units of 1 / curvature. Under momentum it is stable up to 4/3.
    relaxation: ClassVar[float]
    #: The shape of the moments that `gradient` gives for each image.
    moment_shape: ClassVar[tuple[int, ...]]
    #: What marks a measured pixel that is to be ignored.
    ignored: ClassVar[float]

    #: What the slices' values are multiplied by, to give the change of a weak object's image.
    scale: float

    def __init__(self, backend: Backend, grid: Grid, loss: Loss | None) -> None:
        self.backend = backend
        self.grid = grid
        self.views = grid.views
        self.loss = loss

    @staticmethod
    @abstractmethod
    def views_of(series: TiltSeries) -> Views:
        """As the series declares them, with what its images show of the detector."""

    @staticmethod
    @abstractmethod
    def read(series: TiltSeries, views: Views, tilt: int) -> Images:
        """A tilt's images in the form that `Loss.SQUARES` takes."""

    @staticmethod
    @abstractmethod
    def contrast(series: TiltSeries, views: Views, tilt: int) -> Images:
        """A tilt's images about a mean of 0, with ignored pixels 0, for correlation."""

    @staticmethod
    @abstractmethod
    def from_contrast(contrast: Images) -> Images:
        """The reverse of `contrast`, in the form of `read`."""

    @staticmethod
    @abstractmethod
    def spread(views: Views, depth: float) -> float:
        """How far in Å from its ray a point of a specimen `depth` Å deep shows in the images."""

    @staticmethod
    def slice_thickness(views: Views) -> float:
        """The depth in Å that one slice can stand for. If the mode is `additive`, it is any."""
        return np.inf

    @staticmethod
    @abstractmethod
    def workspace_bytes(grid: Grid, loss: Loss | None) -> int:
        """What an instance allocates."""

    @staticmethod
    @abstractmethod
    def weak_transfer(views: Views, qy: Floats, qx: Floats) -> tuple[Floats, Floats]:
        """The squared change of a tilt's images with a weak grating, and with its depth in Å."""

    @staticmethod
    def brightness(number: int) -> float:
        """How strongly an element shows, on an arbitrary scale."""
        return scattering.contrast(number)

    @staticmethod
    def tilts_together(backend: Backend, grid: Grid) -> int:
        """The most tilts that `gradients` gains by taking together on this device."""
        return 1

    def set_views(self, views: Views) -> None:
        """Take the images in a slightly different way."""
        self.views = views
        self._shifts = views.shifts + (rotations(views.angles) @ self.grid.centre)[:, None, :2]

    def _exposures(self, slices: Slices) -> Floats:
        views = self.views
        return centred_exposures(
            views.defocus[slices.tilt],
            slices.potential.shape[1:],
            self.grid.sampling,
            views.image_shape,
            views.pixel_size,
            self._shifts[slices.tilt],
            views.gains[slices.tilt],
        )

    def upload(self, arrays: dict[str, Any]) -> dict[str, Array]:
        """Send a specimen's arrays to the device, in one wait with any that the mode needs."""
        return bundles.upload(self.backend, arrays)

    @abstractmethod
    def intensities(self, slices: Slices) -> Images:
        """The images that the slices give."""

    @abstractmethod
    def misfit(self, slices: Slices, measured: Packed, losses: Array) -> None:
        """Write each image's loss."""

    @abstractmethod
    def gradient(
        self,
        slices: Slices,
        measured: Packed,
        losses: Array,
        moments: Array | None = None,
        by_blur: Array | None = None,
    ) -> None:
        """Write each image's loss, the slices' gradients, and the moments for `sensitivity`.

        The gradient by the logarithm of the MTF is added to `by_blur`.
        """

    def gradients(self, group: Sequence[tuple[Any, ...]]) -> None:
        """`gradient` for each of several tilts, given as its arguments."""
        for arguments in group:
            self.gradient(*arguments)

    @abstractmethod
    def sensitivity(self, moments: Floats) -> tuple[Floats, Floats]:
        """The `gradients` and `curvatures` of a `Sensitivity`."""

    @abstractmethod
    def empty_losses(self, measured: Images, tilt: int) -> tuple[Floats, Floats]:
        """For each image, the pixels that count and the squares that an empty specimen leaves."""

    @abstractmethod
    def transfer(self, depth: float) -> tuple[float, float]:
        """A bound on, and the mean of, the squared transfer of a weak object `depth` Å deep.

        It is summed over a tilt's images, and divided by the noise's spectrum.
        """

    @abstractmethod
    def variance(self, mean_loss: float) -> float:
        """Of a measured pixel. A mode that cannot know it goes by the `mean_loss` of a pixel."""

    @abstractmethod
    def findings(
        self, losses: Floats, pixels: Floats, moments: Callable[[], Floats]
    ) -> tuple[dict[str, Any], Alignment]:
        """What a reconstruction adds to its settings, and its views as an alignment.

        They follow from each image's last loss, its pixels, and a pass that would give its moments.
        """
