import json
import os
import time

import pytest

from tests.jobs.toy import invoke, summary_of, write


def was_skipped(*args):
    result = invoke(*args, "--skip-existing")
    assert result.exit_code == 0
    return result.stdout.startswith("Skipped")


def touch(path):
    later = time.time() + 10
    os.utime(path, (later, later))


def resize(path, size):
    before = path.stat()
    os.truncate(path, size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def call(tmp_path):
    for name in ("a.in", "b.in", "a.side", "model.h5"):
        write(tmp_path / name)
    call = [tmp_path / "a.in", "-o", tmp_path / "out", "--model", tmp_path / "model.h5"]
    assert not was_skipped(*call)
    return call


def test_a_current_output_is_left_untouched(call, tmp_path):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "out").rglob("*")}

    before = stamps()
    assert was_skipped(*call, "--threads", 1, "--memory", "1G", "--write", "masks,restored")
    assert stamps() == before


@pytest.mark.parametrize("name", ["a.in", "a.side", "model.h5", "out/restored.txt"])
def test_a_file_changed_since_is_noticed(call, tmp_path, name):
    touch(tmp_path / name)
    assert not was_skipped(*call)


@pytest.mark.parametrize("option", [("--seed", 1), ("--write", "noise"), ("--rank", 2)])
def test_other_options_are_noticed(call, option):
    assert not was_skipped(*call, *option)


def test_a_missing_output_is_noticed(call, tmp_path):
    (tmp_path / "out/masks/1.txt").unlink()
    assert not was_skipped(*call)


@pytest.mark.parametrize("size", [0, 2, 99])
def test_an_output_of_another_size_under_its_old_time_is_noticed(call, tmp_path, size):
    resize(tmp_path / "out/masks/1.txt", size)
    assert not was_skipped(*call)


def test_a_summary_without_sizes_or_a_later_option_still_counts(call, tmp_path):
    summary = summary_of(tmp_path / "out")
    del summary["output_bytes"], summary["options"]["starts"]
    write(tmp_path / "out/summary.json", json.dumps(summary))
    assert was_skipped(*call)
    resize(tmp_path / "out/restored.txt", 0)
    assert not was_skipped(*call)


def test_another_input_as_old_is_noticed(call, tmp_path):
    assert not was_skipped(tmp_path / "b.in", *call[1:])


@pytest.mark.parametrize("out", ["out", "frames"])
def test_a_folder_is_current_until_it_loses_a_file(tmp_path, out):
    files = [write(tmp_path / f"frames/{index}.in") for index in range(3)]
    call = (tmp_path / "frames", "-o", tmp_path / out)
    assert [was_skipped(*call), was_skipped(*call)] == [False, True]
    files[0].unlink()
    assert not was_skipped(*call)


def test_a_subfolder_that_the_job_reads_is_watched(tmp_path):
    inner = write(tmp_path / "frames/input.folder/0.png")
    call = (tmp_path / "frames", "-o", tmp_path / "out")
    assert [was_skipped(*call), was_skipped(*call)] == [False, True]
    touch(inner)
    assert not was_skipped(*call)


@pytest.mark.parametrize("name", ["EXTRA.txt", "any.thing", "store/c/0/.meta"])
def test_a_file_that_was_looked_for_is_noticed_when_it_comes_changes_or_goes(call, tmp_path, name):
    write(tmp_path / "unrelated.txt")
    assert was_skipped(*call)
    for change in (write, lambda path: resize(path, 2), os.remove):
        change(tmp_path / name)
        assert [was_skipped(*call), was_skipped(*call)] == [False, True]


@pytest.mark.parametrize("age", [0, 10**12])
def test_another_file_of_the_same_size_in_the_inputs_place_is_noticed(call, tmp_path, age):
    then = (tmp_path / "a.in").stat().st_mtime_ns - age
    os.utime(write(tmp_path / "a.in", "else"), ns=(then, then))
    assert not was_skipped(*call)


def test_a_renamed_file_or_a_new_subfolder_of_a_folder_is_noticed(tmp_path):
    first, _ = (write(tmp_path / f"frames/{index}.in") for index in range(2))
    call = (tmp_path / "frames", "-o", tmp_path / "frames/results/first")
    assert [was_skipped(*call), was_skipped(*call)] == [False, True]
    first.rename(first.with_stem("2"))
    assert not was_skipped(*call)
    (tmp_path / "frames/capture").mkdir()
    assert not was_skipped(*call)


def test_memory_counts_only_where_it_changed_the_result(call):
    skips = [was_skipped(*call, "--seed", 1, "--memory", size) for size in ("1M", "1M", "1G", "2G")]
    assert skips == [False, True, False, True]


def test_a_summary_without_a_fingerprint_still_counts(call, tmp_path):
    summary = summary_of(tmp_path / "out")
    del summary["sources"]["looked_for"], summary["sources"]["fingerprint"]
    write(tmp_path / "out/summary.json", json.dumps(summary))
    assert was_skipped(*call)
