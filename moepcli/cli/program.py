"""The process around the commands: one-line errors, signals, and a quick start and end."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import click

from moepcli.cli.console import print_error
from moepcli.errors import MoepError
from moepcli.jobs.interrupts import exit_on_signals

# Our own threads do the parallel work. OMP_NUM_THREADS is left alone: it is the user's limit.
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # importing numba makes many that never die


class Program(click.Group):
    """Calling it runs it as the whole process; `main`, which tests use, leaves the process be."""

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        exit_on_signals()
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        code = 0
        try:
            self.main(*args, **{"prog_name": "moepcli", **kwargs})
        except SystemExit as ending:
            code = int(ending.code or 0)
        _exit_at_once(code)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _one_line_errors(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _one_line_errors(ctx):
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@contextmanager
def _one_line_errors(ctx: click.Context) -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        print_error(f"{error.format_message()} See '{(error.ctx or ctx).command_path} --help'.")
        ctx.exit(error.exit_code)
    except MoepError as error:
        print_error(str(error))
        ctx.exit(error.exit_code)


def _exit_at_once(code: int) -> NoReturn:
    """Skip the teardown of every module, which is slow with numba loaded. All files are closed."""
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(code)
