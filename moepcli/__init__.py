"""Split data into a low-rank signal and noise of unknown, mixed kind."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from moepcli.errors import InputError, MoepError

if TYPE_CHECKING:
    from moepcli.jobs.models import load_model, save_model
    from moepcli.tasks.estimators import PMoEP, PMoEPMRF
    from moepcli.tasks.faces import model_faces
    from moepcli.tasks.hsi import denoise_hsi
    from moepcli.tasks.score import score
    from moepcli.tasks.video import subtract_background

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "MoepError",
    "PMoEP",
    "PMoEPMRF",
    "denoise_hsi",
    "load_model",
    "model_faces",
    "save_model",
    "score",
    "subtract_background",
]

# Imported on first use, so that `moepcli --help` loads neither numpy nor numba.
_HOMES = {
    "PMoEP": "moepcli.tasks.estimators",
    "PMoEPMRF": "moepcli.tasks.estimators",
    "denoise_hsi": "moepcli.tasks.hsi",
    "load_model": "moepcli.jobs.models",
    "model_faces": "moepcli.tasks.faces",
    "save_model": "moepcli.jobs.models",
    "score": "moepcli.tasks.score",
    "subtract_background": "moepcli.tasks.video",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'moepcli' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
