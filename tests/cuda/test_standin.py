"""The stand-in catches what the other tests trust it to catch."""

import ctypes
import sys
from pathlib import Path

import pytest

from pcaet.runtime import cuda
from standin import module

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in needs Linux")

NONE, NO_BARRIER, DIVERGENT, PAST_THE_END, HOST_POINTER, HUGE_BLOCK = range(6)
RIGHT = list(range(-1, 31))
UNWRITTEN = 1000


@pytest.fixture(scope="module")
def library():
    loaded = module.controls(module.build([Path(__file__).with_name("faulty.cu")]))
    loaded.standin_get_state().contents.stream = module.ANY_STREAM  # these make their own
    loaded.run.restype = loaded.relay.restype = ctypes.c_char_p
    return loaded


@pytest.fixture
def run(library):
    def call(fault, backwards):
        library.standin_get_state().contents.reversed = backwards
        host = (ctypes.c_int * 32)()
        device = ctypes.c_void_p(library.standin_allocate(ctypes.sizeof(host), None))
        return library.run(fault, device, host).decode() or host[:32]

    return call


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (DIVERGENT, "threads disagree on a barrier"),
        (PAST_THE_END, "an access outside device memory"),
        (HOST_POINTER, "a host pointer among a kernel's arguments"),
        (HUGE_BLOCK, "a grid or a block beyond CUDA's limits"),
    ],
)
def test_a_faulty_launch_fails_and_the_next_works(run, fault, message, backwards):
    assert run(fault, backwards) == message
    assert run(NONE, backwards) == RIGHT


def test_a_missing_barrier_shows_in_one_order_only(run):
    assert run(NO_BARRIER, True) != RIGHT
    assert run(NO_BARRIER, False) == RIGHT


@pytest.mark.parametrize(
    ("mistake", "outcome"),
    [
        ("none", 42),
        ("missing wait", UNWRITTEN),
        ("wait for another stream", UNWRITTEN),
        ("use after free", "a pointer to freed memory"),
        ("use after reuse", 8),
        ("read of a reused block", -1 + 1),
        ("wrong stream", "work on the wrong stream: another may still be using its memory"),
        ("stale pointer", "a stale pointer in a graph"),
        ("capture of the legacy stream", "the legacy stream cannot capture"),
        ("wait in a capture", "a wait for a stream that is capturing"),
    ],
)
def test_a_mistake_with_streams_memory_or_graphs_fails_or_spoils_the_answer(
    library, mistake, outcome
):
    """`relay` sets a number to 41 and adds 1 to it in a graph. A poisoned number is -1."""
    answer = ctypes.c_int(UNWRITTEN)
    message = library.relay(mistake.encode(), ctypes.byref(answer)).decode()
    assert (message or answer.value) == outcome
    assert library.standin_reset() is None


def test_by_default_work_fails_on_any_stream_but_cupys_current_one(standin):
    backend = cuda.CudaBackend()
    stack = backend.zeros((1, 1, 1))
    with standin.cupy.cuda.Stream(), pytest.raises(RuntimeError, match="on the wrong stream"):
        backend.kernels.prox_l1(stack, 1, False, stack)
