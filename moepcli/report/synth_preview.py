"""What the report shows of `synth`."""

from collections.abc import Sequence
from dataclasses import dataclass

from moepcli.arrays import Floats


@dataclass(frozen=True)
class Table:
    """Cells are text, already formatted. `best` holds the (row, column) of those to emphasise."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    best: frozenset[tuple[int, int]] = frozenset()


@dataclass(frozen=True)
class DensityCurves:
    """One noise's true and estimated density at the values `x`."""

    name: str
    x: Floats
    true: Floats
    estimated: Floats


@dataclass(frozen=True)
class SynthPreview:
    tables: Sequence[Table]
    densities: Sequence[DensityCurves]
