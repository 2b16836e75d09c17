import signal

import pytest
import torch

# A shell starts background jobs with SIGINT ignored, and many tests interrupt a run with it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seeded_on_one_thread():
    """Tests run side by side, one to a core."""
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr("deepadmm.training.run.draw_run", lambda *arguments: None)
