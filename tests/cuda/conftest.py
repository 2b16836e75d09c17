import os

import pytest

from tests.cuda import simulated
from tests.cuda.comparing import Comparison
from tests.cuda.devices import DEVICES, VARIABLE


@pytest.fixture
def device():
    """The device under test. Work on it goes inside ``with device.running()``."""
    name = os.environ.get(VARIABLE)
    if name is None:
        pytest.skip("make test-cuda and make test-simulated run this, in processes of their own")
    if name == simulated.NAME and not simulated.IS_AVAILABLE:
        pytest.skip("the simulated device needs PyTorch 2.10 or later")
    return DEVICES[name]


@pytest.fixture
def simulator(device):
    """An active ``Simulator``, which does not round to TF32."""
    if device.type != simulated.NAME:
        pytest.skip("make test-simulated runs this")
    with simulated.Simulator() as active:
        yield active


@pytest.fixture
def compare(device, request):
    """A ``Comparison``, whose errors go into the report."""
    comparison = Comparison(device)
    request.node.user_properties.append(("errors", comparison.errors))
    return comparison
