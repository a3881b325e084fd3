"""scikit-learn's conventions for parameters, without scikit-learn."""

import inspect
from importlib import import_module
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from moepcli.errors import InputError


class Estimator:
    """A subclass's constructor stores each argument, unchanged, under its own name."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments. There is no nested estimator, so `deep` changes nothing."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change arguments of the constructor. They take effect at the next `fit`."""
        known = self.get_params()
        for name in params.keys() - known.keys():
            raise InputError(f"unknown parameter {name!r}; choose from {', '.join(known)}")
        vars(self).update(params)
        return self

    def _store(self, arguments: dict[str, Any]) -> None:
        """For a constructor to call with its `locals()`."""
        vars(self).update({name: value for name, value in arguments.items() if value is not self})

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, parameter in inspect.signature(type(self)).parameters.items()
            if repr(getattr(self, name)) != repr(parameter.default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn calls this, so it is there to be imported."""
        utils = import_module("sklearn.utils")
        return utils.Tags(
            estimator_type=None,
            target_tags=utils.TargetTags(required=False),
            transformer_tags=utils.TransformerTags(preserves_dtype=["float64", "float32"]),
            input_tags=utils.InputTags(allow_nan=True),
        )


def whole(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: object) -> float:
    if not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def numbers(name: str, value: Any) -> tuple[float, ...] | None:
    """One number or several as a tuple; None, which lets the data decide, as it is."""
    if value is None:
        return None
    is_several = np.iterable(value) and not isinstance(value, str)
    return tuple(number(name, each) for each in (value if is_several else [value]))


def seed_of(random_state: object) -> int:
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(4), "little")
    return 0 if random_state is None else whole("random_state", random_state, 0)
