import os

import pytest

from tests.cuda import simulated


@pytest.fixture
def simulator():
    """An active ``Simulator``. The test runs only under ``make test-simulated``."""
    if os.environ.get("DEEPADMM_TEST_DEVICE") != simulated.NAME:
        pytest.skip("make test-simulated runs this in a process of its own")
    if not simulated.IS_AVAILABLE:
        pytest.skip("the simulated device needs PyTorch 2.10 or later")
    with simulated.Simulator() as active:
        yield active
