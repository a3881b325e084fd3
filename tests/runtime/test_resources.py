import pytest

from moepcli.runtime import resources


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return tmp_path


@pytest.mark.parametrize(("quota", "cores"), [("max 100000", 64), ("250000 100000", 3), ("", 64)])
def test_a_containers_quota_limits_the_cores(cgroup, quota, cores):
    (cgroup / "cpu.max").write_text(quota)
    assert resources.usable_cores() == cores


@pytest.mark.parametrize(("quota", "cores"), [("-1", 64), ("50000", 1)])
def test_so_does_one_of_the_first_cgroup_version(cgroup, quota, cores):
    (cgroup / "cpu").mkdir()
    (cgroup / "cpu/cpu.cfs_quota_us").write_text(quota)
    (cgroup / "cpu/cpu.cfs_period_us").write_text("100000")
    assert resources.usable_cores() == cores


@pytest.mark.parametrize(("asked", "cores"), [("5", 5), ("4,2", 4), ("0", 64), ("many", 64)])
def test_omp_num_threads_is_honoured(cgroup, monkeypatch, asked, cores):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert resources.usable_cores() == cores


def test_a_containers_limit_bounds_the_memory(cgroup):
    (cgroup / "memory.max").write_text("1048576\n")
    assert resources.usable_memory() == 1 << 20
