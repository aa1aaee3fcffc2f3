import importlib
import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from pcaet import _cpu, ops, reference
from pcaet.benchmark import gpu_comparisons
from pcaet.benchmark.comparisons import comparisons
from pcaet.cli.check import check
from pcaet.runtime import gpus
from pcaet.runtime.checks import InputError

command = importlib.import_module("pcaet.cli.check")


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setattr(gpus, "_search", lambda: "there is no CUDA device")


def test_every_op_is_compared():
    assert set(reference.__all__) <= comparisons().keys()


@pytest.mark.usefixtures("no_gpu")
@pytest.mark.filterwarnings("error::UserWarning")
def test_check_passes_on_every_instruction_set_and_says_why_there_is_no_gpu(monkeypatch):
    monkeypatch.delenv("PCAET_ISA", raising=False)
    result = CliRunner().invoke(check)
    assert result.exit_code == 0, result.output
    for name in _cpu.instruction_sets():
        assert f"cpu {name}: ok" in result.output
    assert "cuda: not available: there is no CUDA device" in result.output
    assert "PCAET_ISA" not in os.environ


@pytest.fixture
def small_waves(monkeypatch):
    """The stand-in would take long over the needle's."""
    monkeypatch.setattr(gpu_comparisons, "_NEEDLE_WAVES", {"reconstruction": (25, 24)})


def test_check_passes_on_a_real_gpu_in_both_forms(monkeypatch):
    if isinstance(gpus._search(), str):
        pytest.skip("needs a GPU")
    monkeypatch.delenv("PCAET_CUFFT_CALLBACKS", raising=False)
    result = CliRunner().invoke(check, ["--device", "cuda"])
    assert result.exit_code == 0, result.output
    assert result.output.count(": ok") == 2 * gpus.runtime().module.device_count()


#: The command on the stand-in, as the process of the fused form runs it.
ON_THE_STANDIN = """
import os, sys, pytest
sys.path[:0] = sys.argv[1:]
from devices import STAND_INS
from pcaet.benchmark import gpu_comparisons
from pcaet.cli import main
setting = os.environ["PCAET_CUFFT_CALLBACKS"]
STAND_INS[0].activate(pytest.MonkeyPatch())
os.environ["PCAET_CUFFT_CALLBACKS"] = setting
gpu_comparisons._NEEDLE_WAVES = {"reconstruction": (25, 24)}
main(["check", "--device", "cuda", "--json"])
"""


@pytest.mark.usefixtures("small_waves")
def test_a_gpus_report_has_both_forms_with_times_and_comes_from_every_kernel(standin, monkeypatch):
    from standin import module

    tests = Path(__file__).parents[1]
    child = sys.executable, "-c", ON_THE_STANDIN, tests, tests / "cuda"
    monkeypatch.setattr(command, "_COMMAND", child)
    module.launched_kernels()
    result = CliRunner().invoke(check, ["--device", "cuda", "--json"])
    assert result.exit_code == 0, result.output
    report = json.loads(result.output)
    assert report["passed"]
    assert report["packages"]["numpy"] == np.__version__
    plain, fused = report["cuda"]["devices"]
    assert (plain["name"][-5:], fused["name"][-5:]) == ("plain", "fused")
    for form in (plain, fused):
        assert all(0 <= c["error"] <= c["tolerance"] and c["seconds"] > 0 for c in form["checks"])
        assert form["warnings"] == []
    assert {trial["fused"] for trial in fused["fusion_trials"]} == {True}
    assert [1, 25, 24] in [trial["shape"] for trial in fused["fusion_trials"]]

    sources = "".join(path.read_text() for path in Path(module.CSRC, "cuda").glob("*.cu"))
    kernels = re.findall(r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)", sources)
    # The probe is only loaded, and no op exchanges z with x.
    left = set(kernels) - module.launched_kernels() - {"probe", "swap_z_and_x"}
    assert left == {"fill_phases", "write_table"}  # of the callbacks, which are another process's


@pytest.fixture
def few_comparisons(monkeypatch):
    """A conversion by cupy, and a multislice."""

    def outcomes(backend):
        cases = {"cupy": gpu_comparisons._conversion, "multislice": comparisons()["multislice"]}
        return [gpu_comparisons.outcome(backend, *case) for case in cases.items()]

    monkeypatch.setattr(gpu_comparisons, "gpu_outcomes", outcomes)


@pytest.mark.usefixtures("standin", "few_comparisons")
@pytest.mark.parametrize(
    ("code", "patience", "cause"),
    [
        ("import os; os.kill(os.getpid(), 9)", 60, "it ended with status -9"),
        ("import time; time.sleep(60)", 0.2, "it did not end"),
    ],
)
def test_a_crash_or_a_hang_of_the_fused_form_leaves_the_plain_forms_result(
    monkeypatch, code, patience, cause
):
    monkeypatch.setattr(command, "_COMMAND", (sys.executable, "-c", code))
    monkeypatch.setattr(command, "_PATIENCE", patience)
    result = CliRunner().invoke(check, ["--device", "cuda"])
    assert result.exit_code == 1
    assert "plain: ok, 2 checks" in result.output
    assert re.search(f"fused: FAILED.*\n.*{cause}.*; set PCAET_CUFFT_CALLBACKS=0", result.output)


@pytest.mark.usefixtures("standin", "few_comparisons")
@pytest.mark.parametrize(("setting", "form"), [("0", "plain"), ("1", "fused")])
def test_the_environment_may_choose_one_form(monkeypatch, setting, form):
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", setting)
    result = CliRunner().invoke(check, ["--device", "cuda"])
    assert result.exit_code == 0, result.output
    assert re.findall(r"(\w+): ok", result.output) == [form]
    assert ("  cuFFT's callbacks are used for " in result.output) == (form == "fused")


@pytest.mark.usefixtures("few_comparisons")
def test_a_cupy_that_cannot_compile_fails_the_check(standin, monkeypatch):
    def asarray(array, *arguments, right=standin.cupy.asarray, **options):
        if isinstance(array, standin.cupy.ndarray) and not array.flags.c_contiguous:
            raise LookupError("cannot open source file cuda_fp16.h")
        return right(array, *arguments, **options)

    monkeypatch.setattr(standin.cupy, "asarray", asarray)
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "0")
    result = CliRunner().invoke(check, ["--device", "cuda"])
    assert result.exit_code == 1
    assert "FAILED 1 of 2" in result.output
    assert "  cupy: LookupError: cannot open source file" in result.output


@pytest.mark.usefixtures("no_gpu")
def test_asking_for_a_missing_gpu_is_a_mistake_that_still_gives_a_report():
    with pytest.raises(InputError, match="no CUDA device"):
        CliRunner().invoke(check, ["--device", "cuda"], catch_exceptions=False)
    report = json.loads(CliRunner().invoke(check, ["--device", "cuda", "--json"]).output)
    assert (report["passed"], report["cuda"]["unavailable"]) == (False, "there is no CUDA device")


def crash(result):
    raise RuntimeError("a kernel launch failed")


@pytest.mark.parametrize("spoil", [lambda a: a * 1.0001, lambda a: a * np.nan, crash])
def test_a_wrong_kernel_is_named_and_exits_with_1(monkeypatch, spoil):
    right, cases = ops.prox_l1, comparisons()
    few = {name: cases[name] for name in ("prox_l1", "bin_slices")}
    monkeypatch.setattr(command, "comparisons", lambda: few)
    monkeypatch.setattr(ops, "prox_l1", lambda **k: spoil(right(**k)))
    monkeypatch.setattr(_cpu, "instruction_sets", lambda: ["portable"])
    result = CliRunner().invoke(check, ["--device", "cpu"])
    assert result.exit_code == 1
    assert "cpu portable: FAILED 1 of 2" in result.output
    assert "  prox_l1: " in result.output
