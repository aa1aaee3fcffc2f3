"""The kernels inside someone else's process: threads, Ctrl-C, fork and exit."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pcaet import _cpu, ops, reference
from pcaet._cpu import PLANE_MOMENTS
from strategies import assert_close

WAVE = {"energy": 300e3, "pixel_size": 0.5, "spacing": 2.0}


def sample(seed):
    shape = (2 + seed % 3, 20 + seed % 2, 35)
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def assert_threads_agree(work, count):
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(count)))
    for seed, results in enumerate(together):
        for pair in zip(results, work(seed), strict=True):
            np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("shared", [True, False], ids=["one plan", "separate plans"])
def test_threads_may_use_multislice_plans(backend, shared):
    common = ops.MultislicePlan(**WAVE, threads=2)

    def work(seed):
        plan = common if shared else ops.MultislicePlan(**WAVE, threads=2)
        phases = backend.asarray(sample(seed))
        wave = plan.forward(phases)
        return backend.to_host(wave), backend.to_host(plan.gradient(phases, wave, wave=wave))

    assert_threads_agree(work, 40)
    assert_close(work(1)[0], reference.multislice(sample(1), **WAVE))


def test_threads_may_share_one_set_of_kernels(backend):
    def work(seed):
        volume = backend.pack(sample(seed))
        depth = volume.shape[0]
        turned, sums = backend.stack(volume.shape), backend.empty((depth, PLANE_MOMENTS), float)
        backend.kernels.project(volume, 7.0 * seed, 6, depth, 1, math.inf, turned)
        backend.kernels.plane_moments(volume, turned, sums)
        return backend.to_host(turned.data), backend.to_host(sums)

    assert_threads_agree(work, 24)


def interrupt(call, started):
    """Send SIGINT once `started()`, and expect `call` to end with KeyboardInterrupt."""

    def watch():
        while not started():
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=watch, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            call()
    finally:
        signal.signal(signal.SIGINT, before)


def assert_tv_stops_on_the_cpu(threads):
    # Untouched zeros take no memory. TV writes its result from the first plane to the last.
    volume, out = (np.zeros((20_000, 512, 4), np.float32) for _ in range(2))
    out[0] = out[-1] = 1
    kernels = _cpu.Kernels("portable", threads)
    interrupt(lambda: kernels.prox_tv(volume, 1.0, 100, False, out), lambda: not out[0].all())
    assert out[-1].all()
    assert_close(ops.prox_tv(sample(0), 0.3, threads=threads), reference.prox_tv(sample(0), 0.3))


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_tv_and_the_kernels_work_afterwards(threads):
    assert_tv_stops_on_the_cpu(threads)


def test_ctrl_c_stops_the_launches_of_tv(standin):
    volume, state = standin.cupy.asarray(sample(0)), standin.state
    launches, held, state.dry = state.launches, state.bytes, True
    interrupt(
        lambda: ops.prox_tv(volume, 1, iterations=10**7), lambda: state.launches > launches + 9
    )
    assert state.launches < launches + 10**7
    assert state.bytes <= held + 4 * volume.size  # the output, which the traceback may hold
    state.dry = False
    assert_close(standin.ops.prox_tv(sample(0), 0.3), reference.prox_tv(sample(0), 0.3))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_ctrl_c_stops_tv_in_a_child_that_another_thread_forked():
    def fork():
        if child := os.fork():
            return os.waitpid(child, 0)[1]
        status = 1
        try:
            assert_tv_stops_on_the_cpu(2)
            status = 0
        finally:
            os._exit(status)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(fork).result() == 0


def test_the_interpreter_may_exit_while_a_daemon_thread_is_in_a_kernel():
    script = """
import threading, time, numpy as np
from pcaet._cpu import Kernels

class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.1)  # lets the thread ask for the GIL while the interpreter is exiting

kernels, values, started = Kernels("portable", 1), np.zeros(1 << 20, np.float32), threading.Event()
def work():
    while kernels.all_finite(values):
        started.set()

threading.Thread(target=work, daemon=True).start()
started.wait()
time.slow = Slow()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
