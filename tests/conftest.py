"""Settings and fixtures that the whole suite shares."""

import os

# The suite runs one process per core, so BLAS threads would only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def samples():
    """The folder of public sample files named by CPANALYSIS_SAMPLES; skips the test without it."""
    folder = os.environ.get("CPANALYSIS_SAMPLES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CPANALYSIS_SAMPLES to the folder of sample files")
    return Path(folder)


@pytest.fixture
def two_claims(monkeypatch):
    """Makes `verify` check one claim of each kind. The tests of the theory check them all."""
    from cptheory import symbolic

    monkeypatch.setattr(symbolic, "verify", partial(symbolic.verify, names=["neutral-root", "lower-bounds"]))
