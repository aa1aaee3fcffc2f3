import pytest

from devices import STAND_INS
from pcaet.runtime import devices


@pytest.fixture(params=["cpu", *(["standin"] if STAND_INS else [])])
def backend(request, monkeypatch):
    """One back end for each compiled module. Their bindings are the same on every device."""
    if request.param == "cpu":
        return devices.for_device("cpu", 2)
    STAND_INS[0].activate(monkeypatch)
    return devices.for_device("cuda", None)
