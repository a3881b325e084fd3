"""What a fit leaves behind: enough to restore any rows, without the data that it saw."""

from dataclasses import asdict, astuple, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Labels
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.scaling import Scaling


@dataclass(frozen=True)
class History:
    """How a model was reached. A method without a mixture has no penalty and no BIC path."""

    method: str
    penalty: float | None = None
    bic_path: list[dict[str, float]] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    iterations: int = 0
    converged: bool = True
    point_estimate: bool = False


@dataclass(frozen=True)
class LowRankModel:
    """In the solver's units a row is `coefficients @ basis.T + offset`, plus noise.

    The basis is (columns, rank), strongest direction first, and scaled so that the coefficients
    have a standard normal prior. Each mixture's components run from narrowest to widest.
    """

    scaling: Scaling
    basis: Floats
    offset: Floats
    mixtures: Mixtures
    resolution: Floats
    history: History

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @property
    def components(self) -> Floats:
        """The basis in the data's units, as (rank, columns)."""
        return self.basis.T * self.scaling.scale

    @property
    def mean(self) -> Floats:
        """The row that zero coefficients stand for, in the data's units."""
        return self.scaling.center + self.offset * self.scaling.scale

    def signal(self, coefficients: Floats) -> Floats:
        """The restored rows, in the data's units and the coefficients' dtype."""
        signal = coefficients @ self.components.astype(coefficients.dtype)
        signal += self.mean.astype(coefficients.dtype)
        return signal

    def labels(self, noise: Floats) -> Labels:
        """The most probable component, from 1, of noise in the data's units; 0 where it is NaN."""
        with np.errstate(over="ignore"):
            squares = np.square(noise * (1 / self.scaling.scale).astype(noise.dtype))
            squares += np.square(self.resolution, dtype=noise.dtype)
            return bins.look_up(self._label_table, squares)

    def for_columns(self, kept: Integers) -> Self:
        """The model of these columns alone."""
        mixtures = self.mixtures
        if len(mixtures.weights) > 1:
            mixtures = Mixtures(*(part[kept] for part in astuple(mixtures)))
        scaling = Scaling(self.scaling.center[kept], self.scaling.scale[kept])
        basis, offset, resolution = self.basis[kept], self.offset[kept], self.resolution[kept]
        return type(self)(scaling, basis, offset, mixtures, resolution, self.history)

    def mixtures_in_data_units(self) -> Mixtures:
        return self.mixtures.scaled(self.scaling.scale[: len(self.mixtures.weights)])

    def summary(self) -> dict[str, Any]:
        history = self.history
        return {
            "method": history.method,
            "rank": self.rank,
            "K_final": self.mixtures.k_final,
            "lambda": history.penalty,
            "mixtures": self.mixtures_in_data_units().as_lists(),
            "bic_path": history.bic_path,
            "objective": history.objectives,
            "iterations": history.iterations,
            "converged": history.converged,
        }

    def to_state(self) -> dict[str, Any]:
        """Nested arrays, numbers and strings. The keys are part of the format of `model.h5`."""
        state = asdict(self)
        path = [[step["lambda"], step["bic"], step["K"]] for step in self.history.bic_path]
        state["history"]["bic_path"] = np.reshape(path, (-1, 3))
        state["history"]["objectives"] = np.array(self.history.objectives)
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        past = dict(state["history"])
        past["objectives"] = past["objectives"].tolist()
        past["bic_path"] = [
            {"lambda": penalty, "bic": bic, "K": int(count)}
            for penalty, bic, count in past["bic_path"].tolist()
        ]
        return cls(
            Scaling(**state["scaling"]),
            state["basis"],
            state["offset"],
            Mixtures(**state["mixtures"]),
            state["resolution"],
            History(**past),
        )

    @cached_property
    def _label_table(self) -> Labels:
        return self.mixtures.label_table()
