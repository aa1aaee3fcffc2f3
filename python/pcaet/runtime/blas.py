"""Keeping the linear algebra library's threads out of the kernels' way."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, as a ``with`` block or a decorator.

    The matrices here are tiny, and after each product its threads would spin on the kernels' cores.
    """
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is held too)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield
