import pytest

from devices import STAND_INS
from pcaet import _backend


@pytest.fixture(params=["cpu", *(["standin"] if STAND_INS else [])])
def backend(request, monkeypatch):
    """One back end for each compiled module. Their bindings are the same on every device."""
    if request.param == "cpu":
        return _backend.for_device("test", "cpu", 2)
    STAND_INS[0].activate(monkeypatch)
    return _backend.for_device("test", "cuda", None)
