"""The progress bar for a terminal."""

import sys
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Column

_COMPILING = "Compiling for this machine, so a first run takes longer."


class ProgressBar:
    """One line for the current stage, which leaves no trace, and a note when numba compiles."""

    def __init__(self) -> None:
        label = Column(no_wrap=True, overflow="ellipsis", max_width=50)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False, table_column=label),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=5,
        )
        self._task: TaskID | None = None
        self._label = ""
        self._is_listening = self._has_compiled = False

    def show(self, label: str, done: int, total: int | None) -> None:
        if not self._is_listening and "numba" in sys.modules:
            self._listen_to_the_compiler()
        if self._task is None or label != self._label:
            self._clear()
            shown = "".join(filter(str.isprintable, label))
            self._task, self._label = self._progress.add_task(shown, total=total), label
            self._progress.start()
        self._progress.update(self._task, completed=done, total=total)

    def hide(self) -> None:
        if self._task is not None:
            self._clear()
            self._progress.stop()

    def _clear(self) -> None:
        if self._task is not None:
            self._progress.remove_task(self._task)
            self._task = None

    def _listen_to_the_compiler(self) -> None:
        from numba.core import event

        def on_start(listener: object, compilation: Any) -> None:
            if not self._has_compiled:
                self._has_compiled = True
                self._progress.console.print(_COMPILING, style="dim")

        methods = {"on_start": on_start, "on_end": lambda listener, compilation: None}
        event.register("numba:compile", type("Notice", (event.Listener,), methods)())
        self._is_listening = True
