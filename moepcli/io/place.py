"""Where a cube lies on the map."""

from collections.abc import Mapping
from dataclasses import dataclass, field

LAT_LON = "EPSG:4326"


@dataclass(frozen=True)
class Place:
    """Georeferencing in GDAL's words.

    `crs` is WKT, "EPSG:n" or a PROJ string, `transform` is in GDAL's order, and a ground control
    point is row, column, x, y, z. A format with words of its own has a subclass, which is
    translated only when an output needs it, because that loads GDAL.
    """

    crs: str | None = None
    transform: tuple[float, ...] | None = None
    gcps: tuple[tuple[float, ...], ...] = ()
    rpcs: Mapping[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def translated(self, warnings: list[str]) -> "Place":
        """A plain `Place`. What is not understood earns a warning."""
        return self

    def position(self, row: float, col: float) -> tuple[float, float]:
        """The map's x and y of a point, counted in pixels from the grid's top left corner."""
        left, x_per_col, x_per_row, top, y_per_col, y_per_row = self.transform or (0, 1, 0, 0, 0, 1)
        return left + col * x_per_col + row * x_per_row, top + col * y_per_col + row * y_per_row
