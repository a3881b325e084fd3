"""The settings of `denoise-hsi`. Nothing here imports numpy, so the CLI starts at once."""

from dataclasses import dataclass

from moepcli.options import check_choice

NOISE_MODELS = ("per-band", "shared")
STRIPES = ("auto", "columns", "rows", "off")
SPATIAL = ("auto", "off")


@dataclass(frozen=True)
class CubeOptions:
    """What `denoise-hsi` adds to the model."""

    noise_model: str = "per-band"
    stripes: str = "auto"
    spatial: str = "auto"

    def __post_init__(self) -> None:
        check_choice("noise model", self.noise_model, NOISE_MODELS)
        check_choice("stripes", self.stripes, STRIPES)
        check_choice("spatial", self.spatial, SPATIAL)
