"""The stubs declare what the compiled modules bind."""

import ast
import inspect
import re
from pathlib import Path

import pytest

from pcaet import _cpu
from pcaet.runtime import gpus

PACKAGE = Path(gpus.__file__).parents[1]


def parameters(function):
    """How many are positional only, the names of the others, and how many have defaults."""
    arguments = function.args
    names = [argument.arg for argument in arguments.args if argument.arg != "self"]
    nameless = [argument for argument in arguments.posonlyargs if argument.arg != "self"]
    return len(nameless), names, len(arguments.defaults)


def declared(*stubs):
    """The parameters of each function and method in the stubs, and the type of each constant."""
    found = {}
    for stub in stubs:
        for node in ast.parse((PACKAGE / stub).read_text()).body:
            if isinstance(node, ast.FunctionDef):
                found[node.name] = parameters(node)
            elif isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) != "TypeAlias":
                found[node.target.id] = ast.unparse(node.annotation).partition("[")[0]
            elif isinstance(node, ast.ClassDef) and "Protocol" not in ast.unparse(node):
                found |= {f"{node.name}.{item.name}": parameters(item) for item in node.body}
    return found


def bound(scope, prefix=""):
    """The same for a compiled module, from the signatures that pybind11 puts in docstrings."""
    found = {}
    for name in vars(scope):
        member = getattr(scope, name)
        if not name.startswith("_") and inspect.isclass(member):
            found |= bound(member, f"{name}.")
        elif name.isupper():
            found[name] = type(member).__name__
        elif not name.startswith("_") or (name == "__init__" and "(self: " in member.__doc__):
            listed = re.findall(r"(\w+): ", member.__doc__.splitlines()[0])
            nameless = [word for word in listed if re.fullmatch(r"arg\d+", word)]
            names = [word for word in listed if word not in ("self", *nameless)]
            found[prefix + name] = len(nameless), names, member.__doc__.count(" = ")
    return found


def test_the_cpu_stub_matches_its_module():
    assert declared("_kernels.pyi", "_cpu.pyi") == bound(_cpu)


@pytest.mark.usefixtures("gpu")
def test_the_cuda_stub_matches_its_module():
    assert declared("_kernels.pyi", "_cuda.pyi") == bound(gpus.runtime().module)
