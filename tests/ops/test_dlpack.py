"""Other libraries' arrays in host memory."""

import numpy as np
import pytest

from pcaet import InputError, ops
from pcaet.runtime import devices

VALUES = np.random.default_rng(0).random((5, 6, 7), np.float32)


class Bare:
    """It has `__dlpack__` and nothing else."""

    def __init__(self, array):
        self._array = array

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)


class Old(Bare):
    """From before DLPack 1.0."""

    def __dlpack__(self, stream=None):
        return self._array.__dlpack__()


class Immutable(Old):
    def __array__(self, dtype=None, copy=None):
        return np.broadcast_to(self._array, self._array.shape)


def tensor(array):
    return pytest.importorskip("torch").from_numpy(array)


@pytest.mark.parametrize("foreign", [Bare, Old, tensor])
def test_a_dlpack_array_is_read_and_written_where_it_lies(foreign):
    backend, arrays = devices.for_arrays(None, {"volume": foreign(VALUES)})
    assert backend.asarray(arrays["volume"]).ctypes.data == VALUES.ctypes.data
    out, angles = np.zeros_like(VALUES), np.array([10.0, 20.0, 30.0])
    ops.rotate(foreign(VALUES), foreign(angles), out=foreign(out))
    np.testing.assert_array_equal(out, ops.rotate(VALUES, angles))
    with pytest.raises(InputError, match="out overlaps volume"):
        ops.rotate(foreign(out), 3, out=foreign(out))


@pytest.mark.parametrize("foreign", [Bare, Old, tensor])
def test_strided_and_complex_dlpack_arrays_are_read(foreign):
    phases, spacing = (VALUES * (1 + 0.1j)).transpose(0, 2, 1), np.arange(5.0)
    beam = {"energy": 300e3, "pixel_size": 0.5}
    np.testing.assert_array_equal(
        ops.multislice(foreign(phases), wave=foreign(phases), spacing=foreign(spacing), **beam),
        ops.multislice(phases, wave=phases, spacing=spacing, **beam),
    )


def test_a_read_only_dlpack_array_is_not_written():
    frozen = VALUES.copy()
    frozen.flags.writeable = False
    for out in (Bare(frozen), Immutable(VALUES.copy())):
        with pytest.raises(InputError, match=r"^rotate: out "):
            ops.rotate(VALUES, 3, out=out)


def test_tensors_that_numpy_cannot_share_are_resolved_or_refused_by_name():
    volume = tensor(VALUES.copy())
    negated = (1j * volume).conj().imag
    np.testing.assert_array_equal(ops.rotate(negated, 0), -VALUES)
    with pytest.raises(InputError, match=r"^rotate: volume "):
        ops.rotate(volume.bfloat16(), 3)
    with pytest.raises(InputError, match=r"^rotate: volume requires grad; use pcaet\.torch"):
        ops.rotate(volume.requires_grad_(), 3)
