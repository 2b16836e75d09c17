import os

import pytest

from deepadmm.fast.native import library
from deepadmm.fast.native.builds import BUILDS


@pytest.fixture(params=BUILDS)
def build(request, monkeypatch):
    """Each build that this processor runs, switched on."""
    if request.param not in library.installed_kernels():
        assert not (os.environ.get("CI") and request.param == "portable"), "CI must build it"
        pytest.skip(f"no {request.param} kernel here")
    monkeypatch.setenv(library.SWITCH, request.param)
    return library.current_kernel()


@pytest.fixture
def calls(monkeypatch):
    """The names of the kernel's functions, as they are called."""
    names, call = [], library.Kernel.__call__
    monkeypatch.setattr(
        library.Kernel, "__call__", lambda *each: names.append(each[1]) or call(*each)
    )
    return names
