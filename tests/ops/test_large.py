"""Results of 16 MiB and more, which the CPU writes past its cache."""

import numpy as np
import pytest

from pcaet import _cpu, ops


@pytest.mark.parametrize("instruction_set", _cpu.instruction_sets())
@pytest.mark.parametrize("shape", [(64, 1024, 64), (41, 1555, 67), (300, 4673, 3)])
def test_a_large_volume_has_the_bits_of_its_parts(monkeypatch, instruction_set, shape):
    monkeypatch.setenv("PCAET_ISA", instruction_set)
    depth, rows, width = shape
    slices = np.random.default_rng(0).random((-(-depth // 10), rows, width), np.float32)
    parts = np.array_split(slices, 2, axis=1)
    expected = np.concatenate([ops.project_adjoint(part, 58, 10, depth) for part in parts], axis=1)

    # Off the cache's lines, and between two numbers that must stay.
    memory = np.full(expected.size + 2, 7, np.float32)
    out = memory[1:-1].reshape(shape)
    ops.project_adjoint(slices, 58, 10, depth, out=out)
    assert np.array_equal(out, expected)
    ops.project_adjoint(slices, 58, 10, depth, out=out, accumulate=True)
    assert np.abs(out - 2 * expected).max() < 1e-5
    assert memory[0] == memory[-1] == 7
