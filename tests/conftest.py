import gc
import os
import re

# As in the program. Idle BLAS threads would spin on the cores of other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores; tests of threads ask for more
    os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# What the caller's make, terminal or libraries were told must not reach the programs under test.
CALLERS_OWN = re.compile(
    r"(GNU)?MAKE(FLAGS|FILES|LEVEL|OVERRIDES)|MFLAGS|BASH_ENV|PYTHONWARNINGS"
    r"|COLUMNS|LINES|TERM|(NO|FORCE)_COLOR|(GDAL|CPL|GTIFF|DASK)_(?!DATA).*"
)
for name in filter(CALLERS_OWN.fullmatch, list(os.environ)):
    del os.environ[name]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # or the collector walks numba's objects again and again


def pytest_collection_modifyitems(items):
    """One worker compiles the kernels for all, while the others run tests that need none."""

    def turn(item):
        return item.path.name != "test_precompile.py", "io" not in item.path.parts[-3:]

    items.sort(key=turn)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
