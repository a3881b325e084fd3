"""What `bgsub` asks of its job."""

from dataclasses import dataclass
from typing import Any

from moepcli.jobs.requests.base import Request


@dataclass(frozen=True, kw_only=True)
class VideoRequest(Request):
    command = "bgsub"
    job = "moepcli.jobs.video"
    default_outputs = ("masks", "background", "components", "model", "report")
    extra_outputs = ("noise", "overlay")
    default_method = "pmoep-mrf"

    window: int = 1000

    def options(self) -> dict[str, Any]:
        return super().options() | {"window": self.window}
