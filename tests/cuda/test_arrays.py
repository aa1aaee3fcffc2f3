"""Device arrays in and out: no copies, streams, devices, and arrays of other libraries."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pcaet import ops
from pcaet.runtime import devices, gpus
from pcaet.runtime.checks import InputError
from strategies import assert_close

VALUES = np.random.default_rng(0).integers(0, 9, (5, 6, 7)).astype(np.float32)
WAVE = {"energy": 300e3, "pixel_size": 0.5, "spacing": 2.0}


class ByDlpack:
    """An array of another library, which records the streams that it is given."""

    def __init__(self, array):
        self._array, self.streams = array, []

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options):
        self.streams.append(options["stream"])
        return self._array.__dlpack__(**options)


class ByInterface:
    def __init__(self, array, read_only=False):
        self._array = array
        self.__cuda_array_interface__ = {
            **array.__cuda_array_interface__,
            "data": (array.data.ptr, read_only),
        }


class ByBoth(ByInterface, ByDlpack):
    def __init__(self, array, read_only=False):
        super().__init__(array, read_only)
        self.streams = []


def add_a_device(gpu):
    if hasattr(gpu, "state"):
        gpu.state.devices = 2


def test_cupy_arrays_are_used_where_they_lie(gpu):
    volume, out = gpu.cupy.asarray(VALUES), gpu.cupy.asarray(VALUES)
    backend, arrays = devices.for_arrays(None, {"volume": volume})
    assert backend.asarray(arrays["volume"]).data.ptr == volume.data.ptr
    assert isinstance(ops.rotate(volume, 20), gpu.cupy.ndarray)
    assert ops.rotate(volume, 20, out=out) is out
    assert_close(out.get(), ops.rotate(VALUES, 20))


def test_other_dtypes_and_strides_are_converted_on_the_device(gpu):
    expected = gpu.ops.prox_tv(VALUES, 0.5)
    variants = [gpu.cupy.asarray(VALUES.astype(dtype)) for dtype in ("u1", "f2", "f8")]
    for variant in [*variants, gpu.cupy.asarray(VALUES[::-1].copy())[::-1]]:
        np.testing.assert_array_equal(ops.prox_tv(variant, 0.5).get(), expected)


@pytest.mark.parametrize("foreign", [ByDlpack, ByInterface, ByBoth])
def test_foreign_arrays_are_read_and_written_in_place(gpu, foreign):
    volume, out = gpu.cupy.asarray(VALUES), gpu.cupy.asarray(VALUES)
    assert ops.prox_l1(foreign(volume), 2, out=foreign(out)).data.ptr == out.data.ptr
    np.testing.assert_array_equal(out.get(), ops.prox_l1(VALUES, 2))
    with pytest.raises(InputError, match="out overlaps volume"):
        ops.prox_l1(foreign(volume[:3]), 2, out=foreign(volume[2:]))


def test_dlpack_is_given_the_current_stream(gpu):
    with gpu.cupy.cuda.Stream(null=True):
        volume = ByDlpack(gpu.cupy.asarray(VALUES))
        ops.prox_l1(volume, 2).get()
    with gpu.cupy.cuda.Stream(non_blocking=True) as stream:
        ops.prox_l1(volume, 2).get()
    with gpu.cupy.cuda.Stream(ptds=True):  # whose handle, 2, torch would refuse
        ops.prox_l1(volume, 2).get()
    assert volume.streams == [1, stream.ptr, 1]


@pytest.mark.parametrize("consumer", [{"non_blocking": True}, {"ptds": True}, {"null": True}])
def test_work_waits_for_a_dlpack_producer_on_another_stream(gpu, consumer):
    producer = gpu.cupy.cuda.Stream(non_blocking=True)

    class Produced(ByDlpack):
        def __dlpack__(self, **options):
            with producer:
                return super().__dlpack__(**options)

    with producer:
        volume = ops.prox_l1(gpu.cupy.asarray(VALUES), 1)
    with gpu.cupy.cuda.Stream(**consumer):
        actual = ops.prox_l1(Produced(volume), 1).get()
    np.testing.assert_array_equal(actual, ops.prox_l1(VALUES, 2))


def test_bad_device_arrays_are_refused_by_name(gpu):
    volume = gpu.cupy.asarray(VALUES)
    for value in (np.nan, -np.inf):
        spoilt = VALUES.copy()
        spoilt[-1, -1, -1] = value
        with pytest.raises(InputError, match="rotate: volume holds NaN or infinite"):
            ops.rotate(gpu.cupy.asarray(spoilt), 3)
    for foreign in (ByInterface, ByBoth):
        with pytest.raises(InputError, match=r"rotate: out .*read-only"):
            ops.rotate(volume, 3, out=foreign(gpu.cupy.asarray(VALUES), read_only=True))
    with pytest.raises(InputError, match=r"phases is on cuda:\d and wave is on the host"):
        ops.multislice(volume, wave=VALUES[0], **WAVE)
    with pytest.raises(InputError, match=r"out is on cuda:\d and volume is on the host"):
        ops.rotate(VALUES, 3, out=volume)


@pytest.mark.parametrize("foreign", [lambda array: array, ByDlpack, ByInterface])
def test_work_runs_on_the_arrays_device_and_two_devices_are_refused(gpu, foreign):
    add_a_device(gpu)
    if gpus.runtime().module.device_count() < 2:
        pytest.skip("needs two GPUs")
    with gpu.cupy.cuda.Device(1):
        phases = foreign(gpu.cupy.asarray(VALUES))
    wave = ops.multislice(phases, **WAVE)
    assert (wave.device.id, gpu.cupy.cuda.runtime.getDevice()) == (1, 0)
    assert_close(wave.get(), ops.multislice(VALUES, **WAVE))
    with pytest.raises(InputError, match="phases is on cuda:1 and wave is on cuda:0"):
        ops.multislice(phases, wave=gpu.cupy.asarray(VALUES[0]), **WAVE)


def test_a_ranks_gpu_becomes_current(gpu):
    add_a_device(gpu)
    runtime, count = gpu.cupy.cuda.runtime, gpus.runtime().module.device_count()
    with gpu.cupy.cuda.Device(0):
        backend = devices.for_device("cuda", None, 2 * count - 1)
        assert backend.empty((1,)).device.id == runtime.getDevice() == count - 1


def test_a_back_end_takes_foreign_arrays_as_a_regularizer_may_return(gpu):
    backend, volume = devices.for_device("cuda", None), gpu.cupy.asarray(VALUES)
    for foreign in (ByDlpack, ByInterface):
        assert backend.asarray(foreign(volume)).data.ptr == volume.data.ptr


def test_a_lazily_negated_view_is_refused(gpu):
    volume = ByDlpack(gpu.cupy.asarray(VALUES))
    volume.is_neg = lambda: True  # as torch's z.conj().imag
    with pytest.raises(InputError, match=r"rotate: volume .*resolve_neg"):
        ops.rotate(volume, 3)


def test_a_plan_follows_the_current_stream(gpu):
    plan, expected = ops.MultislicePlan(**WAVE), ops.multislice(VALUES, **WAVE)
    for _ in range(2):
        with gpu.cupy.cuda.Stream(non_blocking=True) as stream:
            if hasattr(gpu, "state"):
                gpu.state.stream = stream.ptr
            assert_close(plan.forward(gpu.cupy.asarray(VALUES)).get(), expected)


def test_a_stream_chosen_by_use_stays_current(gpu):
    before = gpu.cupy.cuda.get_current_stream()
    stream = gpu.cupy.cuda.Stream(non_blocking=True).use()
    try:
        result = ops.rotate(gpu.cupy.asarray(VALUES), 20)
        assert gpu.cupy.cuda.get_current_stream().ptr == stream.ptr
        assert_close(result.get(), ops.rotate(VALUES, 20))
    finally:
        before.use()


def test_threads_on_their_own_default_streams_share_no_workspace(gpu):
    def key():
        with gpu.cupy.cuda.Stream(ptds=True):
            return devices.for_device("cuda", None).key

    with ThreadPoolExecutor(1) as pool:
        assert key() == key() != pool.submit(key).result()


def test_cufft_may_be_a_threads_first_use_of_the_device(gpu):
    with gpu.cupy.cuda.Stream(null=True):  # which is the new thread's too
        kernels = devices.for_device("cuda", None).kernels
    with ThreadPoolExecutor(1) as pool:
        pool.submit(kernels.multislice, 6, 7, 0.5, 0.02, np.inf, 0, None).result()


def test_a_back_end_stays_on_the_stream_that_it_was_made_on(standin):
    with standin.cupy.cuda.Stream() as stream:
        backend = devices.for_device("cuda", None)
    standin.state.stream = stream.ptr
    volume = backend.pack(VALUES)
    backend.kernels.extrapolate(volume, backend.zeros(VALUES.shape), 1.0, volume)
    np.testing.assert_array_equal(backend.to_host(backend.unpack(volume)), 2 * VALUES)


def test_ops_may_be_called_from_many_python_threads(gpu):
    def run(seed):
        return gpu.ops.multislice(gpu.ops.rotate(VALUES, seed), **WAVE)

    with ThreadPoolExecutor(4) as pool:
        for seed, result in enumerate(pool.map(run, range(24))):
            np.testing.assert_array_equal(result, run(seed))
