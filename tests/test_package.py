import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pcaet

PACKAGE = Path(pcaet.__file__).parent


def test_importing_loads_no_heavy_library():
    heavy = {"ase", "cupy", "gemmi", "h5py", "matplotlib", "scipy", "torch"}
    heavy |= {"PIL", "click", "mpi4py", "mrcfile", "rsciio", "tifffile", "tqdm"}
    code = "import sys; from pcaet import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "pcaet.ops" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()


def test_type_checkers_see_each_public_name_where_it_is_defined():
    imports = ast.walk(ast.parse((PACKAGE / "__init__.pyi").read_text()))
    typed = {
        name.name: importlib.import_module(f"pcaet.{node.module or ''}".rstrip("."))
        for node in imports
        if isinstance(node, ast.ImportFrom) and node.level
        for name in node.names
    }
    assert set(typed) == set(pcaet.__all__)
    assert all(getattr(home, name) is getattr(pcaet, name) for name, home in typed.items())
