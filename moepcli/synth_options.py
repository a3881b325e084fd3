"""What an experiment runs. Nothing here imports numpy, so the CLI can check it at once."""

from dataclasses import dataclass

from moepcli.errors import InputError
from moepcli.options import METHODS, check_choice

NOISES = ("gaussian", "ep", "laplace", "sparse", "mixture1", "mixture2")
TABLE_METHODS = ("pmoep", "pmog", "mog", "dw", "cwm", "regl1alm")
MEASURES = ("C1", "C2", "C3", "C4", "C5", "C6")
PAPER_RANK = 4


@dataclass(frozen=True)
class Protocol:
    """The defaults are the paper's."""

    noises: tuple[str, ...] = NOISES
    methods: tuple[str, ...] = TABLE_METHODS
    trials: int = 30
    size: tuple[int, int] = (40, 20)
    missing: float = 0.2

    def __post_init__(self) -> None:
        for noise in self.noises:
            check_choice("noise", noise, NOISES)
        for method in self.methods:
            check_choice("method", method, METHODS)
        if self.trials < 1:
            raise InputError(f"trials must be at least 1, not {self.trials}")
        if not 0 <= self.missing < 1:
            raise InputError(f"missing must be a share from 0 to below 1, not {self.missing}")

    @property
    def observed(self) -> int:
        return round(self.size[0] * self.size[1] * (1 - self.missing))

    def check_rank(self, rank: int) -> None:
        rows, columns = self.size
        if rank >= min(self.size):
            raise InputError(
                f"size {rows}x{columns} cannot hold rank {rank}; "
                f"give both sides at least {rank + 1}, or lower the rank"
            )
        unknowns = rank * (rows + columns - rank)
        if self.observed < unknowns:
            most = int(100 * (1 - unknowns / (rows * columns))) / 100
            raise InputError(
                f"size {rows}x{columns} at rank {rank} has {unknowns} unknowns, but only "
                f"{self.observed} entries would be observed; let at most {most:g} be missing"
            )

    def matches_paper(self, rank: int) -> bool:
        """Whether the matrices are of the kind on which the published figures were measured."""
        return (self.size, self.missing, rank) == (Protocol.size, Protocol.missing, PAPER_RANK)
