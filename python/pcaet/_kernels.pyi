# What both compiled modules bind, from csrc/bindings. No module has this name.

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

class Array(Protocol):
    """C-contiguous, on the back end's device."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[np.generic]: ...

Packed: TypeAlias = tuple[Array, int]  # [y // 16, z, x, y % 16], and the rows of y
# float32, as a plain array [z, y, x] or packed.
Stack: TypeAlias = Array | Packed
HostDoubles: TypeAlias = NDArray[np.float64]

class Multislice:
    def forward(
        self,
        slices: Stack,
        scale: float,
        spacing: HostDoubles,
        incident: Array | None,
        keep: bool,
        absorption: float = 0.0,
        attenuation: Stack | None = None,
    ) -> None: ...
    def exit_wave(self, out: Array, /) -> None: ...
    def set_lens(
        self,
        response: Array | None,
        rays: Array | None,
        modulation: Array | None,
        weights: Array | None,
        /,
    ) -> None: ...
    def intensities(self, exposures: HostDoubles, out: Stack, /) -> None: ...
    def seed(self, cotangent: Array, /) -> None: ...
    def misfit(
        self,
        exposures: HostDoubles,
        measured: Stack,
        loss: int,
        losses: Array,
        moments: Array | None = None,
        by_blur: Array | None = None,
    ) -> None: ...
    def backward(
        self,
        slices: Stack,
        scale: float,
        spacing: HostDoubles,
        out: Stack,
        absorption: float = 0.0,
        attenuation: Stack | None = None,
        by_attenuation: Stack | None = None,
        by_incident: Array | None = None,
        accumulate: bool = False,
    ) -> None: ...
    def send(
        self,
        slices: Stack,
        spacing: HostDoubles,
        absorption: float,
        attenuation: Stack | None,
        incident: Array | None,
        exposures: HostDoubles | None,
        out: Array,
        keep: bool,
        /,
    ) -> None: ...
    def send_back(
        self,
        slices: Stack,
        spacing: HostDoubles,
        absorption: float,
        attenuation: Stack | None,
        incident: Array | None,
        exposures: HostDoubles | None,
        seeds: Array,
        loss: int,
        losses: Array | None,
        moments: Array | None,
        out: Stack,
        by_attenuation: Stack | None,
        by_incident: Array | None,
        kept: bool,
        /,
    ) -> None: ...
    def gradients(
        self,
        batch: list[tuple[Any, ...]],
        scale: float,
        spacing: HostDoubles,
        loss: int,
        absorption: float,
        /,
    ) -> None: ...

class Scanner:
    def intensities(
        self,
        phases: Array,
        probes: Array,
        positions: Array,
        spacing: HostDoubles,
        absorption: float,
        out: Array,
        keep: bool,
        /,
    ) -> None: ...
    def misfit(
        self,
        phases: Array,
        probes: Array,
        positions: Array,
        spacing: HostDoubles,
        absorption: float,
        measured: Array,
        loss: int,
        losses: Array,
        by_phases: Array,
        by_probes: Array | None,
        by_positions: Array | None,
        kept: bool,
        /,
    ) -> None: ...

class Kernels:
    def copy(self, source: Stack, out: Stack, /) -> None: ...
    def permute(self, source: Packed, z: int, y: int, x: int, out: Packed, /) -> None: ...
    def all_finite(self, values: Array, /) -> bool: ...
    def project(
        self,
        volume: Stack,
        angle: float,
        taps: int,
        depth: int,
        factor: int,
        radius: float,
        out: Stack,
        axis: int = 1,
    ) -> None: ...
    def project_adjoint(
        self,
        slices: Stack,
        angle: float,
        taps: int,
        depth: int,
        factor: int,
        radius: float,
        scale: float,
        accumulate: bool,
        out: Stack,
        axis: int = 1,
    ) -> None: ...
    def line_integrals(self, volume: Array, angles: Array, taps: int, out: Array, /) -> None: ...
    def line_integrals_adjoint(
        self, images: Array, angles: Array, taps: int, out: Array, /
    ) -> None: ...
    def plane_moments(self, slices: Packed, gradient: Packed, out: Array, /) -> None: ...
    def shift_planes(
        self, source: Packed, offsets: Array, scale: float, out: Packed, /
    ) -> None: ...
    def projection_misfit(
        self,
        images: Packed,
        measured: Packed,
        sparsity: float,
        span: int,
        gradient: Packed,
        losses: Array,
        moments: Array | None,
        /,
    ) -> None: ...
    def bin_slices(self, volume: Array, factor: int, out: Array, /) -> None: ...
    def bin_slices_adjoint(self, slices: Array, factor: int, out: Array, /) -> None: ...
    def prox_tv(
        self, volume: Stack, weight: float, iterations: int, nonnegative: bool, out: Stack, /
    ) -> None: ...
    def tv_bytes(self, nz: int, ny: int, nx: int, iterations: int, /) -> float: ...
    def prox_l1(self, volume: Stack, weight: float, nonnegative: bool, out: Stack, /) -> None: ...
    def extrapolate(
        self, current: Stack, previous: Stack, momentum: float, out: Stack, /
    ) -> None: ...
    def confine(self, volume: Stack, radius: float, mask: Stack | None, /) -> None: ...
    def deposit(
        self, positions: Array, coefficients: Array, profiles: Array, out: Packed, /
    ) -> None: ...
    def deposit_gradient(
        self,
        positions: Array,
        coefficients: Array,
        profiles: Array,
        cotangent: Packed,
        by_position: Array,
        by_coefficient: Array,
        /,
    ) -> None: ...
    def turn_atoms(self, positions: Array, map: HostDoubles, out: Array, /) -> None: ...
    def add_atom_gradients(
        self,
        positions: Array,
        map: HostDoubles,
        by_index: Array,
        by_coefficient: Array,
        position_sums: Array,
        coefficient_sums: Array,
        wrench: Array,
        /,
    ) -> None: ...
    def multislice(
        self,
        ny: int,
        nx: int,
        sampling: float,
        wavelength: float,
        band_limit: float,
        kept_slices: int,
        # The fields of a Lens and a Detector (csrc/common/camera.hpp), on the host: exposures,
        # response, ray_damping, field_ny, field_nx, and any of rays, diffuse, modulation, weights.
        camera: dict[str, Any] | None,
        /,
    ) -> Multislice: ...
    def scanner(
        self,
        ny: int,
        nx: int,
        sampling: float,
        wavelength: float,
        band_limit: float,
        kept_slices: int,
        modes: int,
        /,
    ) -> Scanner: ...
