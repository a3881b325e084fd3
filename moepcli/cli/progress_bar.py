"""The progress bar for a terminal."""

from collections.abc import Iterator

from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Column
from rich.text import Text


class _NotedProgress(Progress):
    note = ""

    def get_renderables(self) -> Iterator[RenderableType]:
        yield from super().get_renderables()
        if self.note:
            yield Text(self.note, style="dim", no_wrap=True, overflow="ellipsis")


class ProgressBar:
    """One line for the current stage and one for a note, which leave no trace."""

    def __init__(self) -> None:
        label = Column(no_wrap=True, overflow="ellipsis", max_width=50)
        self._progress = _NotedProgress(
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

    def show(self, label: str, done: int, total: int | None) -> None:
        if self._task is None or label != self._label:
            self._clear()
            shown = "".join(filter(str.isprintable, label))
            self._task, self._label = self._progress.add_task(shown, total=total), label
            self._progress.start()
        self._progress.update(self._task, completed=done, total=total)

    def note(self, text: str) -> None:
        """Show `text` under the bar, in place of the last note."""
        self._progress.note = text

    def print_above(self, text: str) -> None:
        self._progress.console.print(Text(text, style="dim"))

    def hide(self) -> None:
        if self._task is not None:
            self._clear()
            self._progress.stop()

    def _clear(self) -> None:
        if self._task is not None:
            self._progress.remove_task(self._task)
            self._task = None
