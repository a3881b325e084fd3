import json
import os
import pty
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from moepcli import __version__
from moepcli.cli import main
from moepcli.cli.commands import faces, hsi, video
from moepcli.cli.values import Size
from tests.cli.inputs import moepcli
from tests.jobs.toy import contents, invoke, start, summary_of, whole_run, write


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "moepcli", "denoise-hsi", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "rich", "h5py", "dask"}


def test_version():
    assert moepcli("--version").stdout == f"moepcli {__version__}\n"


@pytest.mark.parametrize("name", main.commands)
def test_the_examples_in_each_help_parse(name):
    lines = map(str.strip, moepcli(name, "--help").stdout.splitlines())
    examples = [shlex.split(line)[2:] for line in lines if line.startswith(f"moepcli {name} ")]
    assert examples
    for example in examples:
        main.commands[name].make_context(name, example)


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("moepcli den", "plain,denoise-hsi"),
        ("moepcli bgsub --sk", "plain,--skip-existing"),
        ("moepcli bgsub --method reg", "plain,regl1alm"),
        ("moepcli bgsub --write masks,ov", "plain,masks,overlay"),
        ("moepcli info sce", "file,sce"),
    ],
)
def test_shell_completion(words, offered):
    position = str(words.count(" "))
    env = {"_MOEPCLI_COMPLETE": "bash_complete", "COMP_WORDS": words, "COMP_CWORD": position}
    assert moepcli(env=env).stdout.split() == [offered]


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("--bogus", "--bogus"),
        ("denoise", "denoise"),
        ("bgsub x", "--output"),
        ("bgsub -o out", "INPUT"),
        ("bgsub x -o out --rank 0", "rank"),
        ("bgsub x -o out --rank two", "--rank"),
        ("bgsub x -o out --method pca", "pmoep"),
        ("bgsub x -o out --write split", "overlay"),
        ("bgsub x -o out --lambda nan", "lambda"),
        ("bgsub x -o out --shapes 2,,1", "--shapes"),
        ("bgsub x -o out --memory 12", "--memory"),
        ("bgsub x -o out --threads 0", "--threads"),
        ("bgsub x -o out -q -v", "-q"),
        ("denoise-hsi x -o out --axes rrc", "--axes"),
        ("face-model x -o out", "x: no such file"),
        ("info x", "x: no such file"),
    ],
)
def test_a_bad_call_gets_one_line(arguments, word, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = moepcli(*arguments.split())
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, result.stdout) == (2, "")
    assert word in line
    assert not list(tmp_path.iterdir())


def test_an_empty_path_is_not_the_working_directory():
    result = moepcli("bgsub", "x", "-o", "")
    assert result.exit_code == 2
    assert "empty" in result.stderr


@pytest.mark.parametrize(("text", "size"), [("1G", 2**30), ("1.5 GiB", 3 * 2**29), ("64mb", 2**26)])
def test_sizes(text, size):
    assert Size().parse(text) == size


@pytest.mark.parametrize(
    "arguments",
    [
        "bgsub 'a clip.mp4' -o out",
        "face-model a -o out --rank auto --shapes 0.5,2.0 --lambda 0.01 --paper --write basis",
        "denoise-hsi a -o out --max-iter 3 --write summary --nodata -9999.0 --spatial off",
    ],
)
def test_a_request_gives_back_its_command(arguments, monkeypatch):
    requests = []
    for command in (faces, hsi, video):
        monkeypatch.setattr(command, "execute", lambda request, values: requests.append(request))
    words = shlex.split(arguments)
    moepcli(*words)
    assert requests[0].command_line(Path(words[1]), Path("out")) == f"moepcli {arguments}"


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (["--tau", 2], "--tau has no effect with --method pmoep"),
        (["--method", "svd", "--lambda", 0.1], "--lambda has no effect with --method svd"),
        (["--model", __file__, "--rank", 3], "--rank has no effect with --model"),
    ],
)
def test_an_option_without_effect_earns_a_warning(tmp_path, options, warning):
    result = invoke(write(tmp_path / "a.in"), "-o", tmp_path / "out", *options)
    assert warning in result.stderr
    assert summary_of(tmp_path / "out")["warnings"][0].startswith(warning)


def test_each_stream_carries_only_what_was_asked_for(tmp_path):
    call = (write(tmp_path / "a.in", "warn"), "-o", tmp_path / "out")
    usual = invoke(*call)
    assert usual.stderr == f"Warning: {call[0]}: it is odd\n"
    assert "masks/, restored.txt, summary.json" in usual.stdout
    assert invoke(*call, "-q").output == ""
    assert "copying" in invoke(*call, "-v").stderr
    assert json.loads(invoke(*call, "--json").stdout) == summary_of(tmp_path / "out")


def shown_on_a_terminal(*call):
    screen, terminal = pty.openpty()
    process = start(*call, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    process.communicate()
    return shown


def test_a_terminal_gets_a_bar_and_its_cursor_back(tmp_path):
    shown = shown_on_a_terminal(write(tmp_path / "[red].in"), "-o", tmp_path / "out")
    assert b"[red].in: copying" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")


def test_compiling_is_shown_on_a_terminal_only(tmp_path):
    call = (write(tmp_path / "a.in", "compile"), "-o", tmp_path / "out")
    shown = shown_on_a_terminal(*call)
    assert b"moepcli precompile" in shown
    assert b"compiling toy.copy" in shown
    assert shown_on_a_terminal(*call, "-q") == b""
    assert invoke(*call).stderr == ""


def test_a_reader_that_left_does_not_stop_a_batch(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    sources = [write(tmp_path / name) for name in ("a.in", "b.in")]
    process = start(*sources, "-o", tmp_path / "out", stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 0)
    assert contents(tmp_path / "out/b") == whole_run("data")


def test_any_file_name_prints_in_the_c_locale(tmp_path):
    source = write(tmp_path / os.fsdecode(b"sc\xc3\xa8ne\x1b[2J.in"))
    env = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    process = start(source, "-o", tmp_path / "out", env=env, encoding="utf-8")
    stdout, stderr = process.communicate()
    assert (process.returncode, stderr) == (0, "")
    assert "\x1b" not in stdout
    assert summary_of(tmp_path / "out")["input"]["path"] == os.fsencode(source).decode()
