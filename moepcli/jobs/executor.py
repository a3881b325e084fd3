"""What a job may ask of other machines. `cluster/` offers it with Dask."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol, TypeVar

from moepcli.errors import MoepError

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    """Workers that open the files themselves, from storage that all share."""

    @property
    def afterwards(self) -> ExitStack:
        """Closed once the workers can no longer be at work."""

    def memory_per_task(self, budget: int) -> int:
        """The bytes of `--memory` that one task may use."""

    def sharing(self, paths: Iterable[Path]) -> "Executor":
        """The same workers, refused now or at any task unless they see these `paths`."""

    def map(
        self,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        *,
        ahead: int | None = None,
        fetch_early: bool = False,
        files: Callable[[Item], Iterable[Path]] = ...,
        on_loss: Callable[[Item, MoepError], Result] | None = None,
    ) -> Iterator[Result]:
        """`function` of each item, in order.

        Parameters
        ----------
        ahead : the most results not yet taken; by default two for each task that can run at once.
        fetch_early : hold finished results here and not on the workers; for small ones.
        files : what an item's worker must see, beside the paths given to `sharing`.
        on_loss : gives the result of an item that failed. Without it the map fails.
        """
