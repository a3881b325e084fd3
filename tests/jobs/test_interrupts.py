import itertools
import shutil
import signal

import pytest

from tests.jobs.toy import (
    contents,
    invoke,
    run_until,
    start,
    summary_of,
    wait_for,
    whole_run,
    write,
)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_nothing_and_sets_the_exit_code(tmp_path, number):
    source, out = write(tmp_path / "a.in", "wait"), tmp_path / "out"
    process = start(source, "-o", out, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL))
    wait_for(out / ".moepcli-staging/masks/1.txt")
    process.send_signal(number)
    process.send_signal(number)
    assert process.communicate() == ("", "")
    assert process.returncode == 128 + number
    assert not out.exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_dying_at_any_step_leaves_a_whole_run_or_no_summary(tmp_path, number):
    old, new = write(tmp_path / "old.in", "old"), write(tmp_path / "new.in", "new")
    runs = {"old": whole_run("old", ["noise.txt", "restored.txt"]), "new": whole_run("new")}
    out, seen = tmp_path / "out", set()
    for step in itertools.count():
        shutil.rmtree(out, ignore_errors=True)
        invoke(old, "-o", out, "--write", "noise,restored")
        code = run_until(step, number, new, "-o", out, "-q")
        if code == 0:
            break
        left = contents(out)
        text = summary_of(out)["text"] if "summary.json" in left else None
        seen.add(text)
        if number == signal.SIGTERM:
            assert (code, left) == (143, runs[text])
        elif text:
            assert {name: left[name] for name in left if name[0] != "."} == runs[text]
        # A copy has no marks on its files, so the journal alone must be enough.
        copy = shutil.copytree(out, tmp_path / str(step), copy_function=shutil.copy)
        assert invoke(new, "-o", copy, "--skip-existing").exit_code == 0
        assert contents(copy) == runs["new"]
    assert seen == ({"old", None, "new"} if number == signal.SIGKILL else {"old", "new"})
