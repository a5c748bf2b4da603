"""scikit-learn's nested parameters, for River's models."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

from skexperts._typing import Model


def with_params(model: Model, params: dict[str, Any], keep_training: bool) -> Model:
    """Return a copy of `model` with parameters such as ``LinearRegression__optimizer__lr``.

    River's own clone ignores an unknown step, and takes a dict for a nested parameter's value.
    """
    steps = _steps(model)
    known = [*(inspect.signature(type(model)).parameters if steps is None else steps)]
    values: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for key, value in params.items():
        name, _, rest = key.partition("__")
        if name not in known or not hasattr(model, "clone"):
            raise ValueError(
                f"Invalid parameter {name!r} for {type(model).__name__}. Valid parameters are: "
                f"{known if hasattr(model, 'clone') else []}."
            )
        if rest:
            nested.setdefault(name, {})[rest] = value
        else:
            values[name] = value
    for name, own in nested.items():
        inner: Model = values.get(
            name, getattr(model, name, None) if steps is None else steps[name]
        )
        if hasattr(inner, "set_params"):
            values[name] = copy.deepcopy(inner).set_params(**own)
        else:
            values[name] = with_params(inner, own, keep_training)
    if steps is not None:
        rest_of_it = {n: copy.deepcopy(s) if keep_training else s.clone() for n, s in steps.items()}
        return type(model)(*(rest_of_it | values).items())
    if not keep_training:
        return model.clone(values)
    twin = copy.deepcopy(model)
    twin.mutate({name: value for name, value in values.items() if name not in nested})
    vars(twin).update({name: values[name] for name in nested})
    return twin


def _steps(model: Model) -> Mapping[str, Model] | None:
    """Return the parts of a pipeline or a union by name."""
    parts = [vars(model).get(name) for name in ("steps", "transformers") if hasattr(model, "clone")]
    return next((part for part in parts if isinstance(part, Mapping)), None)
