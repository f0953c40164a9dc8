import pytest


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    """A clock that a test moves wakes no agent, so an agent in a thread looks more often."""
    monkeypatch.setattr("agent.runtime.service._IDLE", 0.02)
