# What both compiled modules bind, from csrc/bindings. No module has this name.

from typing import Any, TypeAlias

# C-contiguous, on the back end's device.
Array: TypeAlias = Any
# float32: an array [z, y, x], or the pair (array [block, z, x, 16], ny).
Stack: TypeAlias = Any
# (field_ny, field_nx, exposures, response, rays or None, ray_damping, modulation or None)
Lens: TypeAlias = tuple[int, int, int, Any, Any, float, Any]

class Multislice:
    def forward(
        self,
        slices: Stack,
        scale: float,
        spacing: Any,
        incident: Array | None,
        keep: bool,
        absorption: float = 0.0,
        attenuation: Stack | None = None,
    ) -> None: ...
    def exit_wave(self, out: Array, /) -> None: ...
    def intensities(self, exposures: Any, out: Stack, /) -> None: ...
    def seed(self, cotangent: Array, /) -> None: ...
    def misfit(
        self,
        exposures: Any,
        measured: Stack,
        loss: int,
        losses: Array,
        moments: Array | None = None,
    ) -> None: ...
    def backward(
        self,
        slices: Stack,
        scale: float,
        spacing: Any,
        out: Stack,
        absorption: float = 0.0,
        attenuation: Stack | None = None,
        by_attenuation: Stack | None = None,
        by_incident: Array | None = None,
        accumulate: bool = False,
    ) -> None: ...

class Kernels:
    def copy(self, source: Stack, out: Stack, /) -> None: ...
    def permute(self, source: Stack, z: int, y: int, x: int, out: Stack, /) -> None: ...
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
        /,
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
        /,
    ) -> None: ...
    def plane_moments(self, slices: Stack, gradient: Stack, out: Array, /) -> None: ...
    def bin_slices(self, volume: Array, factor: int, out: Array, /) -> None: ...
    def bin_slices_adjoint(self, slices: Array, factor: int, out: Array, /) -> None: ...
    def prox_tv(
        self, volume: Stack, weight: float, iterations: int, nonnegative: bool, out: Stack, /
    ) -> None: ...
    def prox_l1(self, volume: Stack, weight: float, nonnegative: bool, out: Stack, /) -> None: ...
    def extrapolate(
        self, current: Stack, previous: Stack, momentum: float, out: Stack, /
    ) -> None: ...
    def confine(self, volume: Stack, radius: float, mask: Stack | None, /) -> None: ...
    def deposit(
        self, positions: Array, coefficients: Array, profiles: Array, out: Stack, /
    ) -> None: ...
    def deposit_gradient(
        self,
        positions: Array,
        coefficients: Array,
        profiles: Array,
        cotangent: Stack,
        by_position: Array,
        by_coefficient: Array,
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
        lens: Lens | None,
        /,
    ) -> Multislice: ...
