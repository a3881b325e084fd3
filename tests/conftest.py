import gc
import os

# As in the program. Idle BLAS threads would spin on the cores of other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # or the collector walks numba's objects again and again


@pytest.fixture
def rng():
    return np.random.default_rng(0)
