"""Awkward arrays, straight into the compiled modules: the right result, or a refusal.

All the arrays of a call are views of one arena, so any write outside the outputs shows.
"""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcaet import _cpu
from pcaet._cpu import LENS_MOMENTS, PLANE_MOMENTS

shapes = st.tuples(*[st.sampled_from([1, 1, 2, 5, 17])] * 3)


class Out(np.ndarray):
    """Marks an array that the call writes."""


class Host(np.ndarray):
    """Marks an array that stays on the host."""


def values(shape, dtype=np.float32, kind=np.ndarray):
    return np.random.default_rng(shape).uniform(0.5, 2, shape).astype(dtype).view(kind)


def out(shape, dtype=np.float32):
    return values(shape, dtype, Out)


def packed(shape, kind=np.ndarray):
    data = values((-(-shape[1] // 16), shape[0], shape[2], 16), kind=kind)
    data[-1, ..., (shape[1] - 1) % 16 + 1 :] = 0
    return data, shape[1]


def kernel_calls(s):
    """Valid arguments of each kernel, for a volume of shape `s`."""
    bins, turn = (-(-s[0] // 2), *s[1:]), (33.0, 6, s[0], 2, math.inf)
    atoms = values((4, 3), float), values((4, 6)), values((6, 6, 4))
    affine = values((3, 4), float, Host)
    return {
        "copy": [values(s), packed(s, Out)],
        "permute": [packed(s), 1, 2, 0, packed((s[1], s[2], s[0]), Out)],
        "all_finite": [values((s[0],))],
        "project": [values(s), *turn, packed(bins, Out)],
        "project_adjoint": [packed(bins), *turn, 0.5, True, out(s)],
        "line_integrals": [values(s), 50 * values((3,), float, Host), 6, out((3, *s[1:]))],
        "line_integrals_adjoint": [values((3, *s[1:])), 50 * values((3,), float, Host), 2, out(s)],
        "plane_moments": [packed(s), packed(s), out((s[0], PLANE_MOMENTS), float)],
        "shift_planes": [packed(s), values((s[0], 2), float), 0.5, packed((1, *s[1:]), Out)],
        "projection_misfit": [
            packed(s),
            packed(s),
            0.1,
            2,
            packed(s, Out),
            out((s[0],), float),
            out((s[0], 5), float),
        ],
        "bin_slices": [values(s), 2, out(bins)],
        "bin_slices_adjoint": [values(bins), 2, out(s)],
        "prox_tv": [values(s), 0.1, 3, True, out(s)],
        "prox_l1": [values(s), 0.7, False, out(s)],
        "extrapolate": [values(s), 2 * values(s), 0.5, out(s)],
        "confine": [out(s), 4.0, values(s).round() - 1],
        "deposit": [*atoms, packed(s, Out)],
        "deposit_gradient": [*atoms, packed(s), out((4, 3), float), out((4, 6))],
        "turn_atoms": [atoms[0], affine, out((4, 3), float)],
        "add_atom_gradients": [
            atoms[0],
            affine,
            2 * atoms[0],
            atoms[1],
            out((4, 3), float),
            out((4, 6)),
            out((6,), float),
        ],
    }


def plan_calls(s):
    specimen = values(s), 0.1, values((s[0],), float, Host)
    wave, exposures = values(s[1:], np.complex64), values((2, 4), float, Host)
    images, sums = (2, *s[1:]), (out((2,), float), out((2, *LENS_MOMENTS), float))
    batch = values(s), specimen[2], 0.1, values(s), values((3, *s[1:]), np.complex64)
    by_batch = out(s), out(s), out((3, *s[1:]), np.complex64)
    each = out((3, 2), float), out((3, 2, *LENS_MOMENTS), float)
    return {
        "send": [*batch, None, out((3, *s[1:]), np.complex64), False],
        "send_back": [*batch, exposures, values((3, *images)), 2, *each, *by_batch, False],
        "forward": [*specimen, wave, True, 0.1, values(s)],
        "exit_wave": [out(s[1:], np.complex64)],
        "intensities": [exposures, out(images)],
        "seed": [wave],
        "misfit": [exposures, values(images), 0, *sums],
        "backward": [*specimen, out(s), 0.1, values(s), out(s), out(s[1:], np.complex64), False],
    }


def scan_calls(s):
    probes, patterns = values((2, 3, 5), np.complex64), (4, 3, 5)
    scan = values(s, np.complex64), probes, values((4, 2), float), values(s[:1], float, Host), 0.1
    gradients = out(s, np.complex64), out(probes.shape, np.complex64), out((4, 2), float)
    return {
        "scanner.intensities": [*scan, out(patterns), True],
        "scanner.misfit": [*scan, values(patterns), 0, out((4,), float), *gradients, False],
    }


def tracing_calls(s):
    return {
        "difference_of_gaussians": [values(s), 0.5, 1.0, out(s), 2],
        "local_maxima": [values(s), 0.0, 2],
        "subtract_blobs": [values(s), values((3, 5), float), [1.2, 1, 0.9], out(s), 2],
        "fit_blobs": [values(s), out((3, 5), float), [1.2, 1, 0.9], 2.0, 0.3, 3.0, 3, 2],
    }


def target(backend, name, shape):
    """The function of that name, ready to be called."""
    if name in TRACING:
        return getattr(_cpu, name)
    if name.startswith("scanner."):
        scanner = backend.kernels.scanner(3, 5, 0.5, 0.02, math.inf, shape[0], 2)
        return getattr(scanner, name.removeprefix("scanner."))
    if name not in PLAN:
        return getattr(backend.kernels, name)
    table = values(shape[1:], np.complex64)
    camera = {"exposures": 2, "response": table, "rays": table, "ray_damping": 0.01}
    camera |= {"field_ny": shape[1], "field_nx": shape[2]}
    plan = backend.kernels.multislice(*shape[1:], 0.5, 0.02, math.inf, shape[0], camera)
    plan.forward(backend.asarray(values(shape)), 0.1, np.ones(shape[0]), None, True)
    plan.seed(backend.asarray(table, np.complex64))

    def call(*arguments):
        getattr(plan, name)(*arguments)
        if name.startswith("send"):  # a batch leaves no exit wave
            return None
        wave = backend.empty(shape[1:], np.complex64)
        plan.exit_wave(wave)
        return backend.to_host(wave)

    return call


PLAN = list(plan_calls((1, 1, 1)))
TRACING = list(tracing_calls((1, 1, 1)))


class Arena:
    """Arguments whose arrays lie apart in one buffer, with room around each."""

    def __init__(self, arguments):
        self.arguments = list(arguments)
        self.places = [k for k, a in enumerate(arguments) if isinstance(a, np.ndarray | tuple)]
        room = max(self[k].nbytes for k in self.places) * 2 // 64 * 64 + 64
        self.memory = np.zeros(room * (len(self.places) + 1), np.uint8)
        self.outputs = [k for k in self.places if isinstance(self[k], Out)]
        for n, k in enumerate(self.places):
            if not isinstance(self[k], Host):
                self.move(k, n * room)[...] = arguments[k][0] if self.is_packed(k) else arguments[k]

    def is_packed(self, k):
        return isinstance(self.arguments[k], tuple)

    def __getitem__(self, k):
        return self.arguments[k][0] if self.is_packed(k) else self.arguments[k]

    def __setitem__(self, k, array):
        self.arguments[k] = (array, *self.arguments[k][1:]) if self.is_packed(k) else array

    def offset(self, array):
        return array.ctypes.data - self.memory.ctypes.data

    def move(self, k, offset):
        self[k] = np.ndarray(self[k].shape, self[k].dtype, self.memory, offset)
        return self[k]

    def separate(self):
        """The same values, each array contiguous, writable and on its own."""
        arguments = list(self.arguments)
        for k in self.places:
            array = np.array(self[k], order="C").view(Out if k in self.outputs else type(self[k]))
            arguments[k] = (array, arguments[k][1]) if self.is_packed(k) else array
        return Arena(arguments)

    def run(self, backend, function):
        """Call it on the back end's copy of the arena, and bring that back, even if it fails."""
        held = backend.asarray(self.memory, np.uint8)

        def translated(item):
            if isinstance(item, tuple):
                return tuple(map(translated, item))
            if backend.name == "cpu" or not isinstance(item, np.ndarray) or isinstance(item, Host):
                return item
            data = held.data.ptr + self.offset(item), not item.flags.writeable
            return SimpleNamespace(
                __cuda_array_interface__={**item.__array_interface__, "data": data}
            )

        try:
            return function(*translated(tuple(self.arguments)))
        finally:
            self.memory[:] = backend.to_host(held)


def assert_right_or_refused(backend, name, shape, arena, reason):
    """Returns whether the call was accepted."""
    plain, before = arena.separate(), arena.memory.copy()
    try:
        returned = arena.run(backend, target(backend, name, shape))
    except ValueError as error:
        refusal = str(error)
    else:
        np.testing.assert_array_equal(returned, plain.run(backend, target(backend, name, shape)))
        for k in arena.outputs:
            np.testing.assert_array_equal(arena[k], plain[k])
            np.ndarray(arena[k].shape, arena[k].dtype, before, arena.offset(arena[k]))[...] = plain[
                k
            ]
        refusal = None
    np.testing.assert_array_equal(arena.memory, before)
    assert refusal is None or any(word in refusal for word in reason.split("|")), refusal
    return refusal is None


def every_call(backend, shape):
    calls = kernel_calls(shape) | plan_calls(shape) | scan_calls(shape)
    return calls | tracing_calls(shape) if backend.name == "cpu" else calls


def strided(array, axis, stride):
    strides = tuple(stride if k == axis else s for k, s in enumerate(array.strides))
    return np.lib.stride_tricks.as_strided(array, strides=strides, subok=True)


def read_only(array, _):
    array = array.view()
    array.flags.writeable = False
    return array


FORMS = {
    "reversed": (np.flip, "C-contiguous"),
    "repeated": (lambda a, axis: strided(a, axis, 0), "C-contiguous"),
    "read-only": (read_only, "writable"),
    "empty": (
        lambda a, axis: a[(*[slice(None)] * axis, slice(0))],
        "empty|size|shape|contig|even|terms",
    ),
    "short": (lambda a, axis: a[:-1], "empty|size|shape|layout|each exposure|terms"),
    "flat": (lambda a, axis: a[None], "axes"),
    "big-endian": (lambda a, axis: a.view(a.dtype.newbyteorder()), "dtype"),
}


@given(shapes, st.sampled_from(list(FORMS)), st.randoms())
def test_any_form_of_an_array_is_right_or_refused(backend, shape, form, random):
    change, reason = FORMS[form]
    for name, arguments in every_call(backend, shape).items():
        arena = Arena(arguments)
        k = random.choice(arena.places)
        arena[k] = change(arena[k], random.randrange(arena[k].ndim))
        accepted = assert_right_or_refused(backend, name, shape, arena, reason)
        if form == "read-only":
            assert accepted == (k not in arena.outputs)
        assert not (accepted and form in ("flat", "big-endian"))


IN_PLACE = {"prox_tv", "prox_l1", "extrapolate", "confine", "backward"}


@given(shapes, st.sampled_from([0, 0, 16, 64]), st.randoms())
def test_an_output_on_another_array_is_right_or_refused(backend, shape, offset, random):
    for name, arguments in every_call(backend, shape).items():
        arena = Arena(arguments)
        pairs = [(k, j) for k in arena.outputs for j in arena.places if j != k]
        pairs = [(k, j) for k, j in pairs if not isinstance(arena[j], Host)]
        if pairs:
            k, j = random.choice(pairs)
            moved = arena.move(k, arena.offset(arena[j]) + offset)
            accepted = assert_right_or_refused(backend, name, shape, arena, "overlap|blobs")
            if name not in IN_PLACE and np.shares_memory(moved, arena[j]):
                assert not accepted


def test_a_misaligned_array_is_refused(backend):
    for name, arguments in every_call(backend, (2, 5, 3)).items():
        arena = Arena(arguments)
        k = next(k for k in arena.places if not isinstance(arena[k], Host))
        arena.move(k, arena.offset(arena[k]) + 1)
        assert not assert_right_or_refused(backend, name, (2, 5, 3), arena, "aligned")


@pytest.mark.parametrize(
    "malformed",
    [
        *(lambda data, ny=ny: (data, ny) for ny in (0, -31, 17, 2**63 - 1, 2**70, 2.0, None)),
        *(lambda data, count=count: (data, 5, 5)[:count] for count in (0, 1, 3)),
        lambda data: (5, data),
        lambda data: ((data, 5), 5),
        lambda data: [data, 5],
        lambda data: None,
        lambda data: "stack",
    ],
)
def test_a_malformed_stack_is_refused(backend, malformed):
    stack = backend.pack(values((2, 5, 3)))
    for arguments in ((malformed(stack.data), stack), (stack, malformed(stack.data))):
        with pytest.raises((ValueError, RuntimeError), match=r"source|out|cast"):
            backend.kernels.copy(*arguments)
    np.testing.assert_array_equal(backend.to_host(backend.unpack(stack)), values((2, 5, 3)))
