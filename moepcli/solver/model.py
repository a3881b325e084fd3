"""What a fit leaves behind: enough to restore any rows, without the data that it saw."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from moepcli.arrays import Floats, Labels
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.scaling import Scaling
from moepcli.storage import Codec, stored

_ARRAY = Codec(np.array, np.ndarray.tolist)
_BIC_TABLE = Codec(
    lambda path: np.reshape([[step["lambda"], step["bic"], step["K"]] for step in path], (-1, 3)),
    lambda rows: [{"lambda": row[0], "bic": row[1], "K": int(row[2])} for row in rows.tolist()],
)


@dataclass(frozen=True)
class History:
    """How a model was reached. A method without a mixture has no penalty and no BIC path."""

    method: str = stored("method")
    penalty: float | None = stored("penalty", default=None)
    bic_path: list[dict[str, float]] = stored("bic_path", codec=_BIC_TABLE, default_factory=list)
    objectives: list[float] = stored("objectives", codec=_ARRAY, default_factory=list)
    iterations: int = stored("iterations", default=0)
    converged: bool = stored("converged", default=True)
    point_estimate: bool = stored("point_estimate", default=False)


@dataclass(frozen=True)
class LowRankModel:
    """In the solver's units a row is `coefficients @ basis.T + offset`, plus noise.

    The basis is (columns, rank), strongest direction first, and scaled so that the coefficients
    have a standard normal prior. Each mixture's components run from narrowest to widest.
    """

    scaling: Scaling = stored("scaling")
    basis: Floats = stored("basis", band_axis=0)
    offset: Floats = stored("offset", band_axis=0)
    mixtures: Mixtures = stored("mixtures")
    resolution: Floats = stored("resolution", band_axis=0)
    history: History = stored("history")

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

    @cached_property
    def _label_table(self) -> Labels:
        return self.mixtures.label_table()
