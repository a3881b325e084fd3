"""What an experiment runs. Nothing here imports numpy, so the CLI can check it at once."""

from dataclasses import dataclass, replace

from moepcli.errors import InputError
from moepcli.options import METHODS, MIXTURE_METHODS, SolverOptions, check_choice

NOISES = ("gaussian", "ep", "laplace", "sparse", "mixture1", "mixture2")
TABLE_METHODS = ("pmoep", "pmog", "mog", "dw", "cwm", "regl1alm")
MEASURES = ("C1", "C2", "C3", "C4", "C5", "C6")
PROTOCOLS = ("default", "paper")
PAPER_RANK = 4
PAPER_STARTS = 20
# For each noise: the shapes that the authors' demos start from, and Table 1's lambda for PMoEP and
# for PMoG.
PAPER_SETTINGS: dict[str, tuple[tuple[float, ...], float, float]] = {
    "gaussian": ((1.5, 2.0, 1.8, 0.1), 0.15, 0.01),
    "ep": ((0.2, 0.5, 1.0, 2.0), 0.3, 0.001),
    "laplace": ((1.0, 1.5, 1.8, 0.1), 0.1, 0.001),
    "sparse": ((2.0,) * 5, 0.005, 0.005),
    "mixture1": ((1.5, 2.0, 1.8, 1.2, 0.2), 0.005, 0.01),
    "mixture2": ((2.0, 1.8, 1.0, 0.5, 0.1), 0.005, 0.001),
}


@dataclass(frozen=True)
class Protocol:
    """The matrices and the methods; the defaults are the paper's. `name` is one of PROTOCOLS."""

    noises: tuple[str, ...] = NOISES
    methods: tuple[str, ...] = TABLE_METHODS
    trials: int = 30
    size: tuple[int, int] = (40, 20)
    missing: float = 0.2
    name: str = "default"

    def __post_init__(self) -> None:
        check_choice("protocol", self.name, PROTOCOLS)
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

    def options_for(self, noise: str, method: str, options: SolverOptions) -> SolverOptions:
        """One fit's options. The paper's protocol fills in the shapes and lambda left open."""
        if self.name != "paper" or method not in MIXTURE_METHODS:
            return replace(options, method=method)
        shapes, penalty, gaussian_penalty = PAPER_SETTINGS[noise]
        penalties = options.penalties or (gaussian_penalty if method == "pmog" else penalty,)
        return replace(options, method=method, shapes=options.shapes or shapes, penalties=penalties)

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
