"""The last steps of a run on a tiny cube, so that their kernels compile while the fit's do."""

import numpy as np

from moepcli.runtime.threads import using_threads
from moepcli.tasks.hsi.apply.tally import Tally
from moepcli.tasks.hsi.audit.auditor import Auditor


def rehearse() -> None:
    measured = np.random.default_rng(0).standard_normal((32, 32, 24), np.float32)
    measured[8:14, 8:14] += 3
    measured[20, 20, 8:14] += 8
    restored = np.zeros_like(measured)
    Auditor.learn(measured, restored).mending(measured, restored, slice(0, len(measured)))
    Tally.empty(24).add(measured, restored, measured, np.ones((32, 32), bool))


if __name__ == "__main__":
    with using_threads(1):
        rehearse()
