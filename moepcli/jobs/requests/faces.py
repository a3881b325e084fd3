"""What `face-model` asks of its job."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from moepcli.errors import InputError
from moepcli.jobs.requests.base import Request

SURFACE_OUTPUTS = frozenset({"normals", "albedo"})


@dataclass(frozen=True, kw_only=True)
class FaceRequest(Request):
    command = "face-model"
    job = "moepcli.jobs.faces"
    default_outputs = ("restored", "noise", "components", "basis", "model", "report")
    extra_outputs = ("split", "normals", "albedo")
    default_rank = 4

    mask: Path | None = None
    lights: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lights is None and (asked := sorted(self.write & SURFACE_OUTPUTS)):
            raise InputError(f"--write {asked[0]} needs the lights' directions; give --lights FILE")

    def options(self) -> dict[str, Any]:
        files = {"mask": self.mask, "lights": self.lights}
        return super().options() | {k: path and str(path.absolute()) for k, path in files.items()}
