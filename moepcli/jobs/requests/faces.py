"""What `face-model` asks of its job."""

from dataclasses import dataclass

from moepcli.jobs.requests.base import Request


@dataclass(frozen=True, kw_only=True)
class FaceRequest(Request):
    command = "face-model"
    job = "moepcli.jobs.faces"
    default_outputs = ("restored", "noise", "components", "basis", "model", "report")
    extra_outputs = ("split",)
    default_rank = 4
