import os
import signal
import socket
import sys
from functools import partial

import numpy as np
import pytest

from moepcli.jobs.cluster import client as cluster_module
from moepcli.jobs.cluster.client import Cluster
from tests.cli.inputs import moepcli, write_input
from tests.jobs.toy import contents, invoke, start, summary_of, wait_for, whole_run, write

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        cluster_module.local_cluster(2, str(tmp_path_factory.mktemp("dask"))) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client
        client.wait_for_workers(2, timeout=60)  # one that is still restarting closes badly


def square_but_die_once(witness, number):
    if number == 5 and not witness.exists():
        witness.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return number**2


def test_results_keep_their_order_when_a_worker_is_killed(client, tmp_path):
    function = partial(square_but_die_once, tmp_path / "died")
    assert list(Cluster(client).map(function, range(12))) == [n**2 for n in range(12)]
    assert (tmp_path / "died").exists()


def test_a_cube_comes_out_as_it_does_locally_when_a_worker_is_killed(client, tmp_path, monkeypatch):
    call = ["denoise-hsi", write_input(tmp_path, "denoise-hsi", rows=200), "--write", "restored"]
    assert moepcli(*call, "-o", tmp_path / "here").exit_code == 0
    spread = Cluster.map

    def with_a_death(cluster, function, items, **settings):
        def work(numbered):
            square_but_die_once(tmp_path / "died", numbered[0] + 4)
            return function(numbered[1])

        return spread(cluster, work, enumerate(items), **settings)

    monkeypatch.setattr(Cluster, "map", with_a_death)
    remote = ["--scheduler", client.scheduler.address, "--memory", "16M"]
    assert moepcli(*call, *remote, "-o", tmp_path / "there").exit_code == 0
    assert (tmp_path / "died").exists()
    here, there = (np.load(tmp_path / name / "restored.npy") for name in ("here", "there"))
    np.testing.assert_allclose(there, here, rtol=1e-5)


def test_only_a_few_items_are_in_flight(client):
    items = iter(range(100))
    assert next(Cluster(client).map(abs, items, ahead=3)) == 0
    assert next(items) <= 4


def test_a_tasks_error_reaches_the_caller(client):
    with pytest.raises(ValueError, match="invalid literal"):
        list(Cluster(client).map(int, ["1", "x"]))


def test_a_batch_runs_on_the_workers_from_relative_paths(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [write(tmp_path / f"{text}.in", text).name for text in ("a", "refuse", "b")]
    result = invoke(*names, "-o", "out", "--scheduler", client.scheduler.address)
    assert result.exit_code == 2
    assert "too few bands" in result.stderr
    for text in "ab":
        assert contents(tmp_path / "out" / text) == whole_run(text)
        assert summary_of(tmp_path / "out" / text)["process"] != os.getpid()


def test_an_input_that_keeps_killing_workers_fails_alone(client, tmp_path, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    result = invoke(
        write(tmp_path / "a.in", "exit"), "-o", tmp_path, "--scheduler", client.scheduler.address
    )
    assert result.exit_code == 1
    assert "a.in: its Dask workers kept dying" in result.stderr


def test_ending_a_local_cluster_leaves_nothing(tmp_path):
    out = tmp_path / "out"
    process = start(
        write(tmp_path / "a.in", "wait"), "-o", out, "--scheduler", "local", "--threads", 1
    )
    wait_for(out / ".moepcli-staging/masks/1.txt")
    process.terminate()
    assert (process.communicate(), process.returncode) == (("", ""), 143)
    assert not out.exists()


def test_an_unreachable_scheduler_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = invoke(write(tmp_path / "a.in"), "-o", tmp_path / "out", "--scheduler", address)
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2
    assert address in line
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = invoke(write(tmp_path / "a.in"), "-o", tmp_path / "out", "--scheduler", "local")
    assert result.exit_code == 2
    assert "moepcli[dask]" in result.stderr
