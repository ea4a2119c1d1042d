import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Before torch is imported. Its threads spin, which stalls the other worker many times over.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _fresh_solution_cache(tmp_path_factory):
    """No test reads a solution from an earlier run. The workers of one run share a folder."""
    base = tmp_path_factory.getbasetemp()
    root = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYESQUEUE_CACHE", str(root / "solutions"))
        yield


@pytest.fixture(autouse=True)
def _usual_float_errors():
    """Importing markovianbandit makes numpy raise on every division by zero, for good."""
    with np.errstate(divide="warn", over="warn", under="ignore", invalid="warn"):
        yield
