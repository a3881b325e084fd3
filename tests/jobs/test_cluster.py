import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from importlib import import_module

import numpy as np
import pytest

from moepcli import InputError, MoepError, __version__
from moepcli.jobs.cluster import connection, flight
from moepcli.jobs.cluster.agreement import Expectation, probe_in
from moepcli.jobs.cluster.client import Cluster
from tests.cli.inputs import moepcli, write_input
from tests.jobs.toy import (
    COMMAND,
    ROOT,
    contents,
    invoke,
    start,
    summary_of,
    wait_for,
    whole_run,
    write,
)

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        connection.local_cluster(2, str(tmp_path_factory.mktemp("dask"))) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client
        client.wait_for_workers(2, timeout=60)  # one that is still restarting closes badly


def on(client):
    return "--scheduler", client.scheduler.address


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
    call = ["denoise-hsi", write_input(tmp_path, "denoise-hsi", rows=400), "--write", "restored"]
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
    result = invoke(*names, "-o", "out", *on(client))
    assert result.exit_code == 2
    assert "too few bands" in result.stderr
    for text in "ab":
        assert contents(tmp_path / "out" / text) == whole_run(text)
        assert summary_of(tmp_path / "out" / text)["process"] != os.getpid()


def test_an_input_that_keeps_killing_workers_fails_alone(client, tmp_path, monkeypatch):
    monkeypatch.setattr(flight, "TRIES_ALONE", 1)
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    sources = [write(tmp_path / f"tally/{text}.in", text) for text in ("exit", "b", "c", "d")]
    result = invoke(*sources, "-o", tmp_path / "out", *on(client))
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 1
    assert "exit.in: its Dask workers kept dying" in line
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["b", "c", "d"]
    # Finished inputs are not redone when the worker that ran them dies later.
    assert [path.with_suffix(".runs").read_text() for path in sources] == ["xx", "x", "x", "x"]


@contextmanager
def on_one_worker(client, change, undo):
    client.wait_for_workers(2, timeout=60)
    odd = max(client.nthreads())
    client.run(change, workers=[odd])
    try:
        yield odd
    finally:
        client.run(undo, workers=[odd])


def set_version(version):
    for module in ("moepcli", "moepcli.jobs.cluster.agreement"):
        import_module(module).__version__ = version


def test_one_worker_of_another_version_is_refused(client, tmp_path):
    changes = partial(set_version, "0.0.1"), partial(set_version, __version__)
    with on_one_worker(client, *changes) as odd:
        result = invoke(write(tmp_path / "a.in"), "-o", tmp_path / "out", *on(client))
    assert result.exit_code == 2
    assert f"{odd} does not have moepcli {__version__} (found: 0.0.1)" in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_worker_that_joins_late_is_checked_at_its_task(client):
    with pytest.raises(InputError, match=r"does not have moepcli 0\.0\.1"):
        list(Cluster(client, expected=Expectation("0.0.1")).map(abs, [1]))


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs by process")
@pytest.mark.parametrize("private", ["out", "a.in", "model.h5"])
def test_a_path_that_is_another_file_on_the_workers_is_refused(
    client, tmp_path, monkeypatch, private
):
    here, there = tmp_path / "here", tmp_path / "there"
    for name in ("a.in", "model.h5"):
        write(here / name)
        write(there / name, "an older copy")
    monkeypatch.chdir(here)
    path = {name: here / name for name in ("out", "a.in", "model.h5")}
    path[private] = f"/proc/self/cwd/{private}"
    client.run(os.chdir, there)
    result = invoke(path["a.in"], "-o", path["out"], "--model", path["model.h5"], *on(client))
    assert result.exit_code == 2
    assert f"does not see the same {path[private]} " in result.stderr
    assert not list(tmp_path.rglob("out"))


def test_a_killed_batchs_probe_is_cleared_and_a_live_ones_is_kept(tmp_path):
    with probe_in(tmp_path) as dead:
        pass
    dead.touch()
    with probe_in(tmp_path) as first, probe_in(tmp_path) as second:
        assert set(tmp_path.iterdir()) == {first, second}
    assert not list(tmp_path.iterdir())


def test_a_cluster_without_workers_is_given_up_on(tmp_path, monkeypatch):
    monkeypatch.setattr(flight, "_POLL_SECONDS", 0.05)
    with connection.local_cluster(0, str(tmp_path)) as empty:
        record = write(tmp_path / "s.json", json.dumps({"address": empty.scheduler_address}))
        with pytest.raises(MoepError, match=r"no worker for 0\.1 s"):
            connection.connect(str(record), 0.1).__enter__()


@pytest.mark.skipif(not shutil.which("openssl"), reason="no openssl on PATH")
def test_the_slurm_script_runs_and_lets_no_client_in_without_its_key(tmp_path):
    page = (ROOT / "docs/batch.md").read_text(encoding="utf-8")
    script = re.search(r"```bash\n(.*?)```", page, re.S)[1].replace("/shared/", f"{tmp_path}/")
    stand_ins = f"""
        hostname() {{ echo 127.0.0.1; }}
        dask() {{ exec {sys.executable} -m dask "$@"; }}
        srun() {{ "$@" --no-nanny --host 127.0.0.1; }}
        moepcli() {{ {shlex.join(COMMAND)} "${{@:2}}"; }}
    """
    source = write(tmp_path / "scenes/a.nc", "wait")
    env = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(["bash", "-c", stand_ins + script], env=env, cwd=tmp_path) as job:
        try:
            wait_for(tmp_path / "out/.moepcli-staging/masks/1.txt")
            (record,) = tmp_path.glob(".moepcli-job.*/scheduler.json")
            address = json.loads(record.read_text())["address"]
            keyless = invoke(source, "-o", tmp_path / "other", "--scheduler", record)
        finally:
            source.unlink()
    assert address.startswith("tls://127.0.0.1:")
    assert (keyless.exit_code, job.returncode) == (2, 0)
    assert contents(tmp_path / "out") == whole_run("wait")
    assert not list(tmp_path.glob(".moepcli-job.*"))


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
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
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
