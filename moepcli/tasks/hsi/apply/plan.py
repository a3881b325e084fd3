"""All that restoring any part of one scene needs. It is small, and goes to every worker."""

from dataclasses import dataclass, field

from moepcli.arrays import Floats
from moepcli.cube_options import CubeOptions
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi.audit import auditor
from moepcli.tasks.hsi.audit.auditor import Auditor
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.model import CubeModel

_ENTRIES_PER_STRIP = 1 << 22
_BYTES_PER_ENTRY = 22


@dataclass(frozen=True)
class Plan:
    """`audit` is None only until it has seen the restored sample.

    `extrapolation` is each band's further variance where it is missing, in the solver's units.
    """

    model: CubeModel
    effects: Effects
    options: CubeOptions = field(default_factory=CubeOptions)
    warnings: tuple[str, ...] = ()
    audit: Auditor | None = None
    extrapolation: Floats | float = 0.0

    @property
    def audit_reach(self) -> int:
        """How many rows of the result beyond its own the audit of a pixel needs."""
        return 0 if self.model.plain else auditor.REACH

    @property
    def halo(self) -> int:
        return self.model.screen.reach + self.model.fit_reach(gaps=True) + self.audit_reach

    def strips(self, shape: tuple[int, int, int], memory: int) -> list[slice]:
        """Strips of equal height, each of which can be restored in `memory` bytes."""
        rows, per_row, halo = shape[0], shape[1] * shape[2], self.halo
        efficient = max(_ENTRIES_PER_STRIP // per_row, 8 * halo)
        # Below the height of its halo, a strip would save little memory and lose much time.
        affordable = max(memory // (per_row * _BYTES_PER_ENTRY) - 2 * halo, halo)
        count = -(-rows // min(efficient, affordable))
        count += count % 2 * (rows >= 4 * halo * (count + 1))  # threads mostly come in pairs
        return blocks(rows, -(-rows // count))
