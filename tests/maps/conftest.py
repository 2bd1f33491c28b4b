"""Fixtures for the tests of maps."""

from types import SimpleNamespace

import pytest

from cpanalysis.maps import solver
from cpsolvers import driver


@pytest.fixture
def clock(monkeypatch):
    """A clock for the time limits that stands still, unless a test adds to its `now`."""
    clock = SimpleNamespace(now=0.0)
    for module in (driver, solver):
        monkeypatch.setattr(module, "perf_counter", lambda: clock.now)
    return clock
