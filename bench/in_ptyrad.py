"""PtyRAD's multislice reconstruction as it ships, and then with pcaet's forward model.

It needs ``pip install ptyrad`` (1.0), with a torchvision that matches torch's build. The data are
simulated. The settings are PtyRAD's defaults, and the sizes are those of its minimal example, with
a shorter scan.

    python bench/in_ptyrad.py [--threads N] [--scan 16] [--modes 6] [--slices 6]
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from ptyrad.core import PtychoModel
from ptyrad.params.ptyrad_params import PtyRADParams
from scipy.ndimage import gaussian_filter
from torch import Tensor

import pcaet.torch
from common import header, machine, row

# PtyRAD 1.0's figures need Python 3.12 to import, and none is wanted here.
sys.modules["ptyrad.plotting.basic"] = mock.Mock()
from ptyrad.solver import ptyrad_solver  # noqa: E402

ENERGY, SIZE, THICKNESS = 80e3, 128, 2.0


class OnPcaet(PtychoModel):  # type: ignore[misc]
    """The adapter: PtyRAD's model with another `forward`, for an untilted specimen."""

    def forward(self, indices: Tensor, return_raw: bool = False) -> Tensor:
        if self.tilt_obj or self.change_thickness:
            raise NotImplementedError("pcaet has no tilted propagator, nor a gradient by spacing")
        probes, pixel_size = self.get_complex_probe_view(), float(self.dx)
        # PtyRAD places a window by its corner (y, x), in pixels.
        corners = self.crop_pos[indices] + self.opt_probe_pos_shifts[indices].double()
        spare = torch.tensor(self.opt_objp.shape[2:]) - torch.tensor(probes.shape[1:])
        positions = (corners.cpu() - spare / 2).flip(1) * pixel_size
        objects = torch.complex(self.opt_objp, -self.opt_obja.log())
        beam = {"energy": ENERGY, "pixel_size": pixel_size, "spacing": self.slice_thickness}
        patterns = sum(
            share * pcaet.torch.diffraction_intensities(phases, probes, positions, **beam)
            for share, phases in zip(self.omode_occu, objects, strict=True)
        )
        patterns = torch.fft.fftshift(patterns, (1, 2)) + 1e-10
        # Only PtyRAD's penalties on the patches, which are off by default, need these.
        self._current_object_patches = None, None
        return patterns if return_raw else self.get_detector_pattern(patterns)


def settings(options: argparse.Namespace, measured: Any, folder: str) -> dict[str, Any]:
    experiment = {
        "probe_kv": ENERGY / 1e3,
        "probe_conv_angle": 24.9,
        "probe_aberrations": {"C10": -50},
        "probe_pmode_max": options.modes,
        "meas_Npix": SIZE,
        "meas_source": "custom",
        "meas_params": measured,
        "meas_calibration": {"mode": "dx", "value": 0.15},
        "pos_N_scan_slow": options.scan,
        "pos_N_scan_fast": options.scan,
        "pos_scan_step_size": 0.429,
        "obj_Nlayer": options.slices,
        "obj_slice_thickness": THICKNESS,
    }
    loop = {"NITER": options.iterations, "SAVE_ITERS": None, "output_dir": folder}
    given = PtyRADParams(init_params=experiment, recon_params=loop | {"copy_params": False})
    return dict(given.model_dump(), params_path=None)


def simulated(options: argparse.Namespace, folder: str) -> Any:
    """Counts from random atoms, by PtyRAD's own forward model."""
    rng = np.random.default_rng(0)
    params = settings(options, rng.random((options.scan**2, SIZE, SIZE), np.float32), folder)
    start = ptyrad_solver.PtyRADSolver(params, "cpu", seed=0).init.init_variables
    atoms = gaussian_filter(8.0 * (rng.random(start["obj"].shape) < 2e-3), 2, axes=(2, 3))
    start["obj"] = np.exp((1j - 0.05) * atoms).astype(np.complex64)
    model = PtychoModel(start, params["model_params"], "cpu")
    with torch.no_grad():
        patterns = torch.cat([model(batch) for batch in torch.arange(options.scan**2).split(32)])
    return rng.poisson(1e5 * patterns / patterns[0].sum()).astype(np.float32)


def reconstruct(
    model: type, params: dict[str, Any], device: str, clock: Callable[[], float]
) -> tuple[list[float], float]:
    """The loss after each iteration, and the seconds of the fastest, by PtyRAD's own record."""
    solver = ptyrad_solver.PtyRADSolver(params, torch.device(device), seed=0)
    with (
        mock.patch.object(ptyrad_solver, "PtychoModel", model),
        mock.patch.object(time, "perf_counter", clock),
    ):
        solver.run()
    found = solver.reconstruct_results
    return [float(loss) for _, loss in found.loss_iters], min(found.iter_times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"scan": 16, "modes": 6, "slices": 6, "iterations": 5}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    clock = time.process_time if options.cpu_time else time.perf_counter
    with tempfile.TemporaryDirectory() as folder:
        params = settings(options, simulated(options, folder), folder)
        (theirs, before), (ours, after) = (
            reconstruct(model, params, options.device, clock) for model in (PtychoModel, OnPcaet)
        )
    print(f"{machine()}; torch {torch.__version__} on {options.threads} threads\n")
    header("iteration", "PtyRAD's loss", "with pcaet", "relative difference")
    for number, (a, b) in enumerate(zip(theirs, ours, strict=True), 1):
        row(number, f"{a:.6f}", f"{b:.6f}", f"{abs(b / a - 1):.0e}")
    print(f"\nAn iteration: {before:.2f} s, and {after:.2f} s with pcaet ({before / after:.1f}×).")
    if not np.allclose(ours, theirs, rtol=1e-3):
        raise SystemExit("the losses differ")


if __name__ == "__main__":
    main()
