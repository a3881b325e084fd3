"""As much of Windows and macOS as can be tried on Linux. `make typecheck` covers the rest."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from moepcli.jobs.output.summary import to_path, to_plain
from moepcli.runtime.files import read_at, write_at
from tests.cli.inputs import moepcli, write_input
from tests.jobs.toy import invoke, write

# The standard library's own modules are imported first, as they take this for a POSIX system.
WITHOUT_POSIX = """
import concurrent.futures.thread, json, logging, os, random, signal, subprocess, sys
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios", "pty"]))
for name in '''fork register_at_fork O_NOFOLLOW O_NONBLOCK O_DIRECTORY O_CLOEXEC O_TMPFILE pread
        preadv pwrite pwritev sched_getaffinity sysconf statvfs getxattr setxattr listxattr
        posix_fadvise posix_fallocate fdatasync mkfifo killpg chown'''.split():
    vars(os).pop(name, None)
for name in "SIGHUP SIGKILL SIGPIPE SIGALRM SIGUSR1 alarm pthread_sigmask".split():
    vars(signal).pop(name, None)

from moepcli.cli import main
*calls, last = json.loads(sys.argv[1])
for call in calls:
    assert not main.main(call, standalone_mode=False), call
main(last)
"""


def test_every_command_runs_without_the_calls_that_windows_lacks(tmp_path):
    commands = ("denoise-hsi", "face-model", "bgsub")
    calls = [[name, write_input(tmp_path, name).name, "-o", name] for name in commands]
    calls[1] += ["--write", "restored,model"]  # the other two draw a report
    calls += [
        ["denoise-hsi", "denoise-hsi.npy", "-o", "envi", "--format", "envi", "--write", "restored"],
        ["synth", "-o", "synth", "--trials", "1", "--noise", "gaussian", "--write", "results"],
        ["score", "envi/restored.hdr", "denoise-hsi.npy"],
        ["info", "envi/restored.hdr"],
        [*calls[0], "--skip-existing"],
    ]
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-c", WITHOUT_POSIX, json.dumps(calls)]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1].startswith("Skipped")
    assert not list(tmp_path.rglob(".moepcli-*"))
    moepcli("denoise-hsi", tmp_path / "denoise-hsi.npy", "-o", tmp_path, "--write", "restored")
    np.testing.assert_allclose(*map(np.load, tmp_path.rglob("restored.npy")), rtol=1e-5)


def test_threads_can_share_a_file_without_positioned_calls(tmp_path, monkeypatch):
    for name in ("preadv", "pwrite"):
        monkeypatch.delattr(os, name, raising=False)

    def round_trip(number):
        write_at(file.fileno(), memoryview(bytes([number]) * 64), 64 * number)
        read_at(file.fileno(), memoryview(found := bytearray(64)), 64 * number)
        return found

    with (tmp_path / "file").open("w+b") as file, ThreadPoolExecutor(8) as pool:
        read = b"".join(pool.map(round_trip, range(256)))
        assert read == file.read() == bytes(number for number in range(256) for _ in range(64))


@pytest.mark.parametrize("names", [("a/Scene.in", "b/scene.in"), ("a/\u00e8.in", "b/e\u0300.in")])
def test_inputs_whose_folders_another_system_would_confuse_are_refused(tmp_path, names):
    sources = [write(tmp_path / os.fsdecode(name.encode())) for name in names]
    result = invoke(*sources, "-o", tmp_path / "out")
    assert result.exit_code == 2
    assert "same name" in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "latin-1"])
@pytest.mark.parametrize("name", [b"Bl\xe4tter", b"Bl\xc3\xa4tter"])
def test_a_recorded_name_leads_back_to_its_file_in_any_locale(monkeypatch, encoding, name):
    monkeypatch.setattr(os, "fsencode", lambda text: text.encode(encoding, "surrogateescape"))
    monkeypatch.setattr(os, "fsdecode", lambda raw: raw.decode(encoding, "surrogateescape"))
    path = Path(os.fsdecode(name))
    assert to_path(json.loads(json.dumps(to_plain(path)))) == path
