import errno
import json
import os
import resource
import stat
from pathlib import Path

import filelock
import pytest

from moepcli.jobs.output import folder as folder_module
from moepcli.jobs.output.lock import FolderLock
from tests.jobs.toy import contents, invoke, start, summary_of, wait_for, whole_run, write


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "scene.in")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_the_summary_lists_exactly_the_files_beside_it(source, out):
    assert invoke(source, "-o", out).exit_code == 0
    assert contents(out) == whole_run("data")
    summary = summary_of(out)
    assert summary["outputs"] == ["masks/0.txt", "masks/1.txt", "restored.txt"]
    assert (summary["schema"], summary["command"], summary["lambda"]) == (1, "toy", None)


def test_files_and_folders_follow_the_umask(source, out):
    start(source, "-o", out, umask=0o027).communicate()
    modes = {path.is_dir(): stat.S_IMODE(path.stat().st_mode) for path in out.rglob("*")}
    assert modes == {True: 0o750, False: 0o640}


def test_a_rerun_replaces_the_earlier_files_and_no_others(source, out):
    invoke(source, "-o", out)
    theirs = {"notes.txt": "mine", "masks/7.txt": "mine", "restored.bak": "mine"}
    for name, text in theirs.items():
        write(out / name, text)
    invoke(write(source, "new"), "-o", out, "--write", "noise")
    assert contents(out) == whole_run("new", ["noise.txt"]) | theirs


def test_a_rerun_removes_a_folder_that_it_empties(source, out):
    invoke(source, "-o", out)
    invoke(source, "-o", out, "--write", "summary")
    assert [path.name for path in out.iterdir()] == ["summary.json"]


@pytest.mark.parametrize("name", ["restored.txt", "masks/1.txt", "masks", "summary.json"])
def test_a_file_that_no_run_wrote_is_not_overwritten(source, out, name):
    theirs = write(out / name, '{"outputs": []}')
    result = invoke(source, "-o", out)
    assert result.exit_code == 2
    assert str(theirs) in result.stderr
    assert list(contents(out)) == [name]
    assert theirs.read_text() == '{"outputs": []}'


@pytest.mark.parametrize("name", ["restored.txt", "masks"])
def test_nothing_is_written_through_a_link(source, out, tmp_path, name):
    invoke(source, "-o", out)
    (out / name).rename(tmp_path / name)
    (out / name).symlink_to(tmp_path / name)
    before = contents(tmp_path)
    assert invoke(source, "-o", out, "--seed", 1).exit_code == 2
    assert contents(tmp_path) == before


def test_an_edited_summary_cannot_remove_files_elsewhere(source, out):
    invoke(source, "-o", out)
    summary = summary_of(out)
    summary["outputs"] += ["../scene.in", str(source), "", ".", 7]
    write(out / "summary.json", json.dumps(summary))
    assert invoke(source, "-o", out).exit_code == 0
    assert source.read_text() == "data"


@pytest.mark.parametrize("text", ["data", "link"])
def test_deleting_the_summary_lets_a_run_start_again(source, out, text):
    invoke(write(source, text), "-o", out)
    if not hasattr(os, "listxattr") or not os.listxattr(out / "restored.txt"):
        pytest.skip("this file system has no extended attributes")
    (out / "summary.json").unlink()
    (out / "masks/1.txt").rename(out / "kept.txt")
    assert invoke(write(source, "new"), "-o", out, "--write", "restored").exit_code == 0
    assert contents(out) == whole_run("new", ["restored.txt"]) | {"kept.txt": text}


@pytest.mark.parametrize("route", ["input", "link", "model"])
def test_an_earlier_output_used_as_input_is_kept(source, out, tmp_path, route):
    invoke(source, "-o", out)
    earlier, link = out / "restored.txt", tmp_path / "link.in"
    link.symlink_to(earlier)
    given = {"input": [earlier], "link": [link], "model": [source, "--model", earlier]}[route]
    result = invoke(*given, "-o", out, "--write", "noise")
    assert result.exit_code == 2
    assert "overwritten" in result.stderr
    assert contents(out) == whole_run("data")


def test_outputs_do_not_land_among_an_inputs_pictures(out):
    write(out / "masks/a.in")
    assert invoke(out / "masks", "-o", out).exit_code == 2
    assert contents(out) == {"masks/a.in": "data"}


def test_a_refused_run_leaves_no_folder(source, tmp_path):
    result = invoke(write(source, "refuse"), "-o", tmp_path / "a/b")
    assert (result.exit_code, result.stderr) == (2, f"Error: {source}: too few bands; give more\n")
    assert list(tmp_path.iterdir()) == [source]


def test_a_bug_keeps_its_traceback_and_the_earlier_run(source, out):
    invoke(source, "-o", out)
    result = invoke(write(source, "crash"), "-o", out)
    assert result.exit_code == 1
    assert "Traceback" in result.stderr
    assert contents(out) == whole_run("data")


@pytest.mark.parametrize("below", ["", "deeper"])
def test_a_file_is_refused_as_the_output_folder(source, below):
    result = invoke(source, "-o", source / below)
    assert result.exit_code == 2
    assert "not a folder" in result.stderr


def test_a_pipe_is_refused_without_reading_it(tmp_path, out):
    os.mkfifo(tmp_path / "pipe")
    assert invoke(tmp_path / "pipe", "-o", out).exit_code == 2


@pytest.mark.parametrize("text", ["x" * 1000, "new"], ids=["output", "summary"])
def test_running_out_of_room_keeps_the_earlier_run(source, out, text):
    invoke(source, "-o", out)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))

    env = {"PYTHONDONTWRITEBYTECODE": "1"}
    process = start(write(source, text), "-o", out, preexec_fn=limit_files, env=env)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1
    assert "no space" in line
    assert contents(out) == whole_run("data")


def test_a_second_run_on_a_busy_folder_is_refused(source, out, tmp_path):
    slow = write(tmp_path / "slow.in", "wait")
    first = start(slow, "-o", out)
    wait_for(out / ".moepcli-staging/masks/1.txt")
    second = invoke(source, "-o", out)
    slow.unlink()
    first.communicate()
    assert (first.returncode, second.exit_code) == (0, 2)
    assert "another run" in second.stderr
    assert contents(out) == whole_run("wait")


def test_racing_runs_leave_the_files_of_one(tmp_path, out):
    racers = [start(write(tmp_path / f"{n}.in", str(n)), "-o", out) for n in range(5)]
    for racer in racers:
        racer.communicate()
    assert {racer.returncode for racer in racers} <= {0, 2}
    assert contents(out) == whole_run(summary_of(out)["text"])


def test_runs_exclude_each_other_where_the_file_system_has_no_locks(source, out, monkeypatch):
    def no_locks(descriptor, blocking):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(filelock, "lock_descriptor", no_locks)
    first = FolderLock(out)
    first.acquire()
    assert "another run" in invoke(source, "-o", out).stderr
    first.release()
    assert invoke(source, "-o", out).exit_code == 0
    assert contents(out) == whole_run("data")


def test_files_and_their_names_are_synced_before_the_summary_appears(source, out, monkeypatch):
    events, fsync, replace = [], os.fsync, Path.replace
    monkeypatch.setattr(
        os, "fsync", lambda file: events.append(os.fstat(file).st_ino) or fsync(file)
    )
    monkeypatch.setattr(Path, "replace", lambda old, new: events.append(new) or replace(old, new))
    assert invoke(source, "-o", out).exit_code == 0
    last = events.index(out / "summary.json")
    for file in (out / name for name in whole_run("data")):
        assert file.stat().st_ino in events[: events.index(file)]
        until = None if file.name == "summary.json" else last
        assert file.parent.stat().st_ino in events[events.index(file) : until]


@pytest.mark.parametrize(("code", "kept"), [(errno.EIO, "data"), (errno.EINVAL, "new")])
def test_a_failed_sync_fails_the_run_unless_none_is_offered(source, out, monkeypatch, code, kept):
    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    invoke(source, "-o", out)
    monkeypatch.setattr(os, "fsync", fail)
    assert invoke(write(source, "new"), "-o", out).exit_code == (kept == "data")
    assert contents(out) == whole_run(kept)


def test_an_output_that_a_viewer_holds_open_is_refused_before_the_swap(source, out, monkeypatch):
    invoke(source, "-o", out)
    monkeypatch.setattr(folder_module, "is_held_open", lambda path: path.name == "restored.txt")
    result = invoke(write(source, "new"), "-o", out)
    assert result.exit_code == 2
    assert "restored.txt: is open in another program" in result.stderr
    assert contents(out) == whole_run("data")
