"""Prints what CI installs: pcaet's requirements, with the extras named, and the tests' peers."""

import sys
import tomllib
from pathlib import Path

# All but OVITO and VTK, which are large. Only this release of torch has been tried.
PEERS = ["abtem", "jax", "mpich", "playwright", "pylops", "tomviz-pipeline", "torch==2.13.0"]

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in sys.argv[1].split(",")]
for group in (project["dependencies"], *extras, PEERS):
    print(*group, sep="\n")
