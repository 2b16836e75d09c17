import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr("deepadmm.training.run.draw_run", lambda *arguments: None)
