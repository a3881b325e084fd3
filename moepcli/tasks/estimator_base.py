"""scikit-learn's conventions for parameters, feature names and outputs, without scikit-learn."""

import inspect
import sys
from importlib import import_module
from typing import Any, Self

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.options import check_choice

_CONTAINERS = ("default", "pandas", "polars")


class Estimator:
    """A subclass's constructor stores each argument, unchanged, under its own name."""

    components_: Array
    feature_names_in_: Array
    n_features_in_: int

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

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` and `fit_transform` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or that library's data frame. None changes nothing.

        Returns
        -------
        self
        """
        if transform is not None:
            check_choice("output", transform, _CONTAINERS)
            self._sklearn_output_config = {"transform": transform}  # the name that `clone` copies
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the coefficients: "pmoep0", "pmoep1" and so on.

        Parameters
        ----------
        input_features : sequence of str, optional
            Only checked against the columns that `fit` saw.

        Returns
        -------
        ndarray of str objects, (rank,)
        """
        self._require_fit()
        if input_features is not None:
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise InputError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise InputError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}"
                )
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{index}" for index in range(len(self.components_))], object)

    def _require_fit(self) -> None:
        if not hasattr(self, "components_"):
            raise InputError(f"this {type(self).__name__} is not fitted yet; call fit first")

    def _remember_columns(self, count: int, names: Array | None) -> None:
        self.n_features_in_ = count
        vars(self).pop("feature_names_in_", None)
        if names is not None:
            self.feature_names_in_ = names

    def _check_columns(self, count: int, names: Array | None) -> None:
        self._require_fit()
        if count != self.n_features_in_:
            raise InputError(
                f"X has {count} columns, but the fit had {self.n_features_in_} (X has {count} "
                f"features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input)"
            )
        if names is not None and list(names) != list(getattr(self, "feature_names_in_", names)):
            raise InputError(
                "The feature names should match those that were passed during fit, in their order"
            )

    def _contained(self, coefficients: Array, source: Any) -> Any:
        """The coefficients as `set_output` asked, or else as scikit-learn's own setting does."""
        container = getattr(self, "_sklearn_output_config", {}).get("transform")
        if container is None and "sklearn" in sys.modules:
            container = sys.modules["sklearn"].get_config().get("transform_output")
        if container in (None, "default"):
            return coefficients
        library, names = import_module(container), self.get_feature_names_out()
        if container == "polars":
            return library.DataFrame(coefficients, schema=names.tolist(), orient="row")
        index = source.index if isinstance(source, library.DataFrame) else None
        return library.DataFrame(coefficients, index=index, columns=names)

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
