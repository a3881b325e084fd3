import threading
import time

import pytest

from moepcli.runtime import ahead, compiling
from moepcli.runtime.threads import using_threads
from moepcli.tasks.hsi.rehearsal import rehearse


@pytest.fixture
def mark(tmp_path, monkeypatch):
    """The file that the helper `marker` writes."""
    path = tmp_path / "mark"
    (tmp_path / "marker.py").write_text(f"open({str(path)!r}, 'w').close()", encoding="utf-8")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(ahead, "_once", threading.Lock())
    return path


def compile_something():
    compiling.begin("kernel")
    compiling.end()


def test_a_helper_starts_once_something_is_compiled(mark):
    with using_threads(2), ahead.compiling_ahead("marker"):
        assert not ahead._once.locked()
        compile_something()
        for _ in range(600):
            time.sleep(0 if mark.exists() else 0.1)
    assert mark.exists()


def test_one_thread_means_no_helper(mark):
    with using_threads(1), ahead.compiling_ahead("marker"):
        compile_something()
    assert not ahead._once.locked()


def test_the_cubes_rehearsal_needs_no_kernel_the_second_time():
    rehearse()
    with compiling.counting() as compiled:
        rehearse()
    assert not compiled
