"""What `bgsub` asks of its job."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from moepcli.jobs.requests.base import Request


@dataclass(frozen=True, kw_only=True)
class VideoRequest(Request):
    command = "bgsub"
    job = "moepcli.jobs.video"
    default_outputs = ("masks", "background", "components", "model", "report")
    extra_outputs = ("noise", "overlay", "objects")
    default_method = "pmoep-mrf"

    window: int = 1000
    camera: str = "auto"
    mask: Path | None = None
    empty: Path | None = None
    span: tuple[int | None, int | None] | None = None

    def options(self) -> dict[str, Any]:
        return super().options() | {
            "window": self.window,
            "camera": self.camera,
            "mask": self.mask and str(self.mask.absolute()),
            "empty": self.empty and str(self.empty.absolute()),
            "frames": self.span and ":".join("" if end is None else str(end) for end in self.span),
        }
