import operator
import os
from functools import partial

import pytest

from moepcli import MoepError
from moepcli.runtime.threads import using_threads
from moepcli.tasks.synth.workers import _Worker, process_map


def test_work_is_shared_with_another_process():
    with using_threads(2):
        found = set(process_map(operator.call, [os.getpid] * 20))
    assert len(found) == 2
    with pytest.raises(ProcessLookupError):
        os.kill(max(found - {os.getpid()}), 0)


def test_a_workers_error_comes_back_and_its_death_is_explained():
    worker = _Worker(operator.call)
    with pytest.raises(TypeError, match="not callable"):
        worker(3)
    with pytest.raises(MoepError, match="worker process ended with status 0"):
        worker(partial(os._exit, 0))
    worker.close()
