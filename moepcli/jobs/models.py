"""`save_model` and `load_model`: the `model.h5` of the commands, from Python."""

import os
import uuid
from pathlib import Path
from typing import Any

from moepcli.errors import InputError
from moepcli.io import model_file
from moepcli.jobs.runner import require_readable
from moepcli.tasks.faces.model import FaceModel
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.video.model import ClipModel
from moepcli.tasks.video.pipeline import model_from_state

# Each command's kind of model, and what makes one from a file's state.
_KINDS: dict[str, tuple[type, Any]] = {
    "denoise-hsi": (CubeModel, CubeModel.from_state),
    "face-model": (FaceModel, FaceModel.from_state),
    "bgsub": (ClipModel, model_from_state),
}


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model as the `model.h5` that `--model` and `load_model` take.

    Parameters
    ----------
    model : object
        The `model` of a result of `denoise_hsi`, `model_faces` or `subtract_background`.
    path : str or path
        The file to write. One that exists is replaced only once the new one is whole.

    Raises
    ------
    InputError
        If `model` is anything else.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from moepcli import denoise_hsi, load_model, save_model
    >>> rng = np.random.default_rng(0)
    >>> cube = rng.random((20, 20, 2)) @ rng.random((2, 12)) + rng.normal(0, 0.01, (20, 20, 12))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(denoise_hsi(cube).model, f"{folder}/model.h5")
    ...     model = load_model(f"{folder}/model.h5")
    >>> denoise_hsi(cube[::-1], model=model).restored.shape
    (20, 20, 12)
    """
    command = next((name for name, (kind, _) in _KINDS.items() if isinstance(model, kind)), None)
    if command is None:
        raise InputError(
            "model must be the `model` of a result of denoise_hsi, model_faces or "
            f"subtract_background, not a {type(model).__name__}"
        )
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".moepcli-{uuid.uuid4().hex}")
    try:
        model_file.save_model(draft, command, model.to_state())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read the `model.h5` of a command, or of `save_model`, from this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file. It holds only numbers and text, so reading it runs no code.

    Returns
    -------
    object
        Give it as `model=` to `denoise_hsi`, `model_faces` or `subtract_background`, whichever
        fitted it.

    Raises
    ------
    InputError
        If the file is missing, damaged or no model.

    Examples
    --------
    >>> from moepcli import denoise_hsi, load_model
    >>> result = denoise_hsi(cube, model=load_model("out/model.h5"))  # doctest: +SKIP
    """
    require_readable(path := Path(path))
    command = model_file.kind_of(path, _KINDS)
    return _KINDS[command][1](model_file.load_model(path, command))
