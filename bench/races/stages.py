"""The stages of a job and its files, as functions and as commands. Shapes are ``(tilt, y, x)``."""

from __future__ import annotations

import contextlib
import functools
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from ase import Atoms

import pcaet
from peers import in_torch

from . import Entry, Job, Peer, Race, Shape, bare_passes, between, installed, parts

SPECIES, BINNING, ITERATIONS = ["O", "Si"], 8, 3

# Each is run in the job's folder.
COMMANDS = {
    "import": "stack.npy --tilt-angles angles.txt --defocus -250 -450 -1000 --pixel-size 0.5 "
    "--energy 300e3 -o out.h5",
    "calibrate": "film.h5 -o out.h5",
    "run": "series.h5 --species O,Si -o out",
    "demo": "-o demo",
    "reconstruct": "series.h5 -o out.h5",
    "trace": "run/potential.h5 --species O,Si -o out.xyz",
    "refine": "series.h5 run/traced.xyz -o out.xyz",
    "exit-wave": "film.h5 -o out.h5",
    "compare": "run/atoms.xyz truth.xyz",
    "plan": "truth.xyz",
    "simulate": "truth.xyz --tilts 10 -o out.h5",
    "report": "run -o out.html",
    "export": "run/potential.h5 -o out.mrc",
    "check": "--device cpu",
    "bench": "--size 32",
}
FUNCTIONS = (
    *("needle", "simulate", "import_series", "calibrate", "exit_wave", "reconstruct"),
    *("ForwardModel.gradient", "trace", "refine", "compare", "run", "load_run", "load_volume"),
    *(
        f"{verb}_{noun}"
        for noun in ("series", "result", "atoms", "alignment")
        for verb in ("save", "load")
    ),
)


def shapes(rng: np.random.Generator) -> dict[str, Shape]:
    return {"small": (between(rng, 24, 40), *[BINNING * between(rng, 7, 9)] * 2)}


class Project:
    """A needle that fills half of the field, its series and its run; and a film's focal series."""

    def __init__(self, shape: Shape) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        self.angles = np.linspace(-90, 90, shape[0], endpoint=False)
        self.needle = partial(pcaet.needle, shape[2] / 4, shape[1] / 4, shell=0)
        self.truth = self.needle()
        self.series = pcaet.simulate(self.truth, tilt_angles=self.angles, image_shape=shape[1:])
        self.run = pcaet.run(self.series, SPECIES, self.folder / "run")
        places = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * (60, 60, 8)
        self.film = pcaet.simulate(Atoms("C20000", places), tilt_angles=[0], image_shape=(256, 256))
        with contextlib.chdir(self.folder):
            pcaet.save_series("series.h5", self.series)
            pcaet.save_series("film.h5", self.film)
            pcaet.save_atoms("truth.xyz", self.truth)
            np.save("stack.npy", self.series.images)
            np.savetxt("angles.txt", self.angles)
        self.sizes = self.series.images.nbytes, self.run.reconstruction.potential.nbytes

    def functions(self) -> dict[str, Job]:
        series, result, atoms, folder = (
            self.series,
            self.run.reconstruction,
            self.run.atoms,
            self.folder,
        )
        zeros = np.zeros((len(self.angles), 3))
        alignment = pcaet.Alignment(np.zeros((*zeros.shape, 2)), zeros, zeros + 1, zeros, {}, zeros)
        model = pcaet.ForwardModel(series, shape=result.potential.shape)
        settings = {"tilt_angles": self.angles, "defocus": series.defocus, "pixel_size": 0.5}
        jobs = {
            "needle": self.needle,
            "import_series": partial(
                pcaet.import_series, folder / "stack.npy", energy=300e3, **settings
            ),
            "calibrate": partial(pcaet.calibrate, self.film),
            "exit_wave": partial(pcaet.exit_wave, self.film),
            "ForwardModel.gradient": partial(model.gradient, result.potential),
            "trace": partial(pcaet.trace, result.potential, result.voxel_size, SPECIES),
            "refine": partial(pcaet.refine, series, atoms),
            "compare": partial(pcaet.compare, atoms, self.truth),
            "run": partial(pcaet.run, series, SPECIES),
            "load_run": partial(pcaet.load_run, folder / "run"),
            "load_volume": partial(pcaet.load_volume, folder / "run" / "potential.h5"),
        }
        for noun, value in {
            "series": series,
            "result": result,
            "atoms": atoms,
            "alignment": alignment,
        }.items():
            path = folder / f"saved_{noun}.{'xyz' if noun == 'atoms' else 'h5'}"
            jobs[f"save_{noun}"] = partial(getattr(pcaet, f"save_{noun}"), path, value)
            jobs[f"load_{noun}"] = partial(getattr(pcaet, f"load_{noun}"), path)
            jobs[f"save_{noun}"]()
        return jobs


project_of = functools.cache(Project)


def simulation(project: Project) -> Race:
    """The contrast of one tilt."""
    size, angle = project.series.images.shape[-1], project.angles[1]
    options = {"tilt_angles": [angle], "image_shape": (size, size), "dose": None}
    peer = bare_passes(*project.sizes)
    if abtem := installed("peers.with_abtem"):
        peer = Peer(
            "abTEM", "equal", lambda: abtem.images(project.truth, angle, size, 2 * size) - 1
        )
    return Race(lambda: pcaet.simulate(project.truth, **options).images - 1, [peer])


def reconstruction(project: Project) -> Race:
    """Some iterations. pcaet's time includes all that it prepares for them."""
    series, size = project.series, project.series.images.shape[-1]
    solver = in_torch.Solver(series, size, BINNING, "cpu")

    def theirs() -> None:
        volume = torch.zeros(size, size, size)
        for _ in range(ITERATIONS):
            solver.iterate(volume, range(len(project.angles)), 1e3)
            volume = in_torch.prox_tv(volume, 1.0, 15).lerp_(volume, -0.5)

    options = {"iterations": ITERATIONS, "shape": (size,) * 3, "binning": BINNING}
    return Race(
        partial(pcaet.reconstruct, series, **options), [Peer("torch, bilinear", "lower", theirs)]
    )


def functions(call: str, shape: Shape, _: np.random.Generator) -> Race:
    project, name = project_of(shape), parts(call)[1]
    if race := {"simulate": simulation, "reconstruct": reconstruction}.get(name):
        return race(project)
    return Race(project.functions()[name], [bare_passes(*project.sizes)])


def commands(call: str, shape: Shape, _: np.random.Generator) -> Race:
    project, name = project_of(shape), parts(call)[1]

    def python(*arguments: str) -> None:
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=project.folder, capture_output=True, check=True)

    words = COMMANDS[name].split()
    return Race(
        partial(python, "-m", "pcaet", name, *words, *["--force"] * ("-o" in words)),
        [Peer("starting Python with numpy", "no peer", partial(python, "-c", "import numpy"))],
    )


ENTRIES = [
    Entry([f"pcaet.{name}" for name in FUNCTIONS], shapes, functions),
    Entry([f"command.{name}" for name in COMMANDS], shapes, commands),
]
