"""How the fixtures treat a real GPU, shown on one that does nothing but fail when it is told to."""

import re
import sys

import pytest

import processes

PLUGIN = """
from types import SimpleNamespace as Names
from pcaet.runtime import gpus

faults = []

def synchronize():
    if faults:
        raise RuntimeError("an illegal memory access")

cupy = Names(cuda=Names(runtime=Names(deviceSynchronize=synchronize)))
gpus._search = lambda: gpus.Runtime(None, cupy)
"""
TESTS = """
import os
from hypothesis import given, strategies
import false_gpu

sizes = {"cuda-plain": set(), "cuda-fused": set()}

@given(strategies.integers())
def test_random(gpu, size):
    sizes[gpu.label].add(size)

def test_form(gpu):
    settings = {os.environ.get(name) for name in ("PCAET_CUFFT_CALLBACKS", "PCAET_CUDA_GRAPHS")}
    assert (settings, len(sizes[gpu.label])) == (({""}, 5) if gpu.fused else ({"0"}, 40))

def test_fault(gpu):
    if gpu.fused:
        false_gpu.faults.append(1)
    assert not false_gpu.faults

def test_later(gpu):
    assert not false_gpu.faults
"""


def outcomes(folder, *arguments):
    (folder / "false_gpu.py").write_text(PLUGIN)
    (folder / "test_planted.py").write_text(TESTS)
    command = [sys.executable, "-m", "pytest", "-v", "-rN", "-p", "false_gpu", "-p", "conftest"]
    output = processes.finish(processes.start([*command, *arguments], folder))[1]
    tests = [re.search(r"::test_(\S+)", line) for line in output.splitlines()]
    words = [re.search("PASSED|FAILED|SKIPPED", line) for line in output.splitlines()]
    return {test[1]: word[0] for test, word in zip(tests, words, strict=True) if test and word}


def test_by_default_a_gpu_runs_the_plain_form_alone(tmp_path):
    names = "random", "form", "fault", "later"
    assert outcomes(tmp_path, "-k", "cuda-") == {f"{name}[cuda-plain]": "PASSED" for name in names}


@pytest.mark.parametrize(("workers", "later"), [([], "SKIPPED"), (["-n", "1"], "PASSED")])
def test_the_fused_form_takes_few_sizes_and_a_fault_fails_one_test(tmp_path, workers, later):
    if workers:
        pytest.importorskip("xdist")
    assert outcomes(tmp_path, "--on", "cuda-fused", *workers) == {
        "random[cuda-fused]": "PASSED",
        "form[cuda-fused]": "PASSED",
        "fault[cuda-fused]": "FAILED",
        "later[cuda-fused]": later,
    }
