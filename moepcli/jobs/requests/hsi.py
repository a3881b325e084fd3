"""What `denoise-hsi` asks of its job."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from moepcli.cube_options import KEEP, CubeOptions
from moepcli.errors import InputError
from moepcli.io.formats import WRITERS
from moepcli.jobs.requests.base import Request
from moepcli.options import check_choice

FORMATS = ("same", *WRITERS)
DTYPES = ("float32", "same")
_FILE_OPTIONS = ("dark", "white", "variance", "detectors")


@dataclass(frozen=True, kw_only=True)
class CubeRequest(Request):
    command = "denoise-hsi"
    job = "moepcli.jobs.hsi"
    default_outputs = ("restored", "noise", "components", "model", "report")
    extra_outputs = ("split", "uncertainty", "coefficients", "finds")
    tiles = True

    cube: CubeOptions = field(default_factory=CubeOptions)
    format: str = "same"
    dtype: str = "float32"
    axes: str | None = None
    nodata: float | None = None
    restore_bad_bands: bool = False
    bad_bands: tuple[tuple[int, int], ...] = ()  # each range's first and last
    dark: Path | None = None
    white: Path | None = None
    calibrate: bool = False
    # None takes what the input holds, and "off" sets that aside.
    variance: Path | Literal["off"] | None = None
    detectors: Path | Literal["off"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("format", self.format, FORMATS)
        check_choice("dtype", self.dtype, DTYPES)
        if self.axes is not None and sorted(self.axes) not in (["b", "c", "r"], ["b", "r"]):
            raise InputError(
                f"--axes {self.axes} is not an order of r, c and b, such as brc, "
                "nor a table's rb or br"
            )

    def options(self) -> dict[str, Any]:
        is_json = self.nodata is None or math.isfinite(self.nodata)
        return super().options() | {
            "format": self.format,
            "dtype": self.dtype,
            "axes": self.axes,
            "nodata": self.nodata if is_json else str(self.nodata),
            "restore_bad_bands": self.restore_bad_bands,
            "noise_model": self.cube.noise_model,
            "stripes": self.cube.stripes,
            "spatial": self.cube.spatial,
            "stuck": self.cube.stuck,
            "saturation": self.cube.saturation,
            "keep": [name for name in KEEP if name in self.cube.keep] or None,
            "keep_noise": self.cube.keep_noise,
            "bad_bands": ",".join(f"{a}-{b}" if b > a else str(a) for a, b in self.bad_bands)
            or None,
            "calibrate": self.calibrate,
            **{name: _recorded(getattr(self, name)) for name in _FILE_OPTIONS},
        }


def _recorded(value: Path | str | None) -> str | None:
    return str(value.absolute()) if isinstance(value, Path) else value
