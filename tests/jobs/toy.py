"""A command whose job only copies text, so that the machinery around jobs is quick to test.

Run as a module it is a whole program.
"""

import itertools
import json
import multiprocessing
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import click
from click.testing import CliRunner

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.cli.program import Program
from moepcli.errors import InputError
from moepcli.io.lookups import TREE, look_for
from moepcli.jobs.requests.base import Request
from moepcli.runtime import compiling

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "tests.jobs.toy", "toy"]


@dataclass(frozen=True, kw_only=True)
class ToyRequest(Request):
    command = "toy"
    job = "tests.jobs.toy"
    default_outputs = ("restored", "masks")
    extra_outputs = ("noise",)


def run(source, output, request):
    files = (
        sorted(source.glob("*.in")) if source.is_dir() else [source, *source.parent.glob("*.side")]
    )
    output.protect([*files, *source.glob("*.folder")])
    look_for(source.parent, "extra.txt", "any.*")
    look_for(source.parent / "store", TREE)
    text = "".join(file.read_text() for file in files)
    request.progress("copying", 1, 2)
    for name in request.write - {"masks"}:
        (output.staging / f"{name}.txt").write_text(text)
    for index in range(2 if "masks" in request.write else 0):
        (output.subfolder("masks") / f"{index}.txt").write_text(text)
    if text == "link":
        os.link(output.staging / "restored.txt", output.staging / "restored.nc")
    if text == "compile":
        compiling.begin("toy.copy")
    if text == "refuse":
        raise InputError("too few bands; give more")
    if text == "crash":
        raise ZeroDivisionError("a bug")
    if "tally" in source.parts:
        with source.with_suffix(".runs").open("a") as runs:
            runs.write("x")
    if text == "exit":
        os._exit(9)
    while text == "wait" and source.exists():
        time.sleep(0.01)
    facts = {"path": source, "format": "text", "shape": [len(text)], "dtype": "str"}
    warnings = ["it is odd"] if text == "warn" else []
    fit = {"method": "copy", "rank": 1, "lambda": float("nan"), "iterations": 1, "converged": True}
    fit["limited_by_memory"] = request.memory < 1 << 21
    return fit | {"input": facts, "warnings": warnings, "text": text[:9], "process": os.getpid()}


@click.group(cls=Program)
def main():
    pass


@main.command("toy")
@options.output(ToyRequest)
@options.solver(ToyRequest)
@options.inputs
@options.running
def toy(**values):
    execute(ToyRequest(**options.request_fields(values)), values)


def invoke(*args):
    return CliRunner().invoke(main, ["toy", *map(str, args)], catch_exceptions=False)


def start(*args, env=None, **settings):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [*COMMAND, *map(str, args)]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | (env or {}), **streams | settings)


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline, f"{path} never appeared"
        time.sleep(0.01)


def write(path, text="data"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def contents(folder):
    """Each file's text, without the summary's."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): None
        if path.name == "summary.json"
        else path.read_text()
        for path in files
    }


def whole_run(text, names=("restored.txt", "masks/0.txt", "masks/1.txt")):
    return dict.fromkeys(names, text) | {"summary.json": None}


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def run_until(step, number, *args):
    """The exit code of a process that signals itself before its `step`th change to the disk.

    It is forked from one that has done the imports, since a test needs dozens of them.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", __name__, "moepcli.jobs.batch", "threadpoolctl"])
    process = context.Process(target=_die_at, args=(step, number, ["toy", *map(str, args)]))
    process.start()
    process.join()
    return process.exitcode


def _die_at(step, number, args):
    steps = itertools.count()

    def hook(event, details):
        if event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir") and next(steps) == step:
            os.kill(os.getpid(), number)

    sys.addaudithook(hook)
    main(args)


if __name__ == "__main__":
    main()
