import pytest

from moepcli.runtime import resources


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources, "PROCESS", tmp_path / "self")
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


def write_all(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text.format(root=root))


@pytest.mark.parametrize("level", ["jobs", "jobs/job 1"])
def test_a_limit_on_the_own_group_or_an_ancestor_counts(cgroup, level):
    write_all(
        cgroup,
        {
            "self/cgroup": "4:memory:/jobs/job 1\n2:cpu,cpuacct:/jobs/job 1\n1:cpuset:/other\n",
            f"memory/{level}/memory.limit_in_bytes": "2048",
            "memory/other/memory.limit_in_bytes": "1",
            f"cpu,cpuacct/{level}/cpu.cfs_quota_us": "200000",
            f"cpu,cpuacct/{level}/cpu.cfs_period_us": "100000",
        },
    )
    assert (resources.usable_cores(), resources.usable_memory()) == (2, 2048)
    write_all(cgroup, {"self/cgroup": "0::/jobs/job 1\n", f"{level}/memory.high": "1024"})
    assert (resources.usable_cores(), resources.usable_memory()) == (64, 1024)


@pytest.mark.parametrize(
    ("controller", "kind", "file"),
    [("memory", "cgroup", "memory.limit_in_bytes"), ("", "cgroup2", "memory.max")],
)
def test_a_group_inside_a_containers_own_mount_counts(cgroup, controller, kind, file):
    write_all(
        cgroup,
        {
            "self/cgroup": f"4:{controller}:/docker/abc/job\n",
            "self/mountinfo": f"9 8 0:3 /docker/abc {{root}}/mount ro own:1 - {kind} x rw,memory",
            f"mount/job/{file}": "4096",
        },
    )
    assert resources.usable_memory() == 4096
