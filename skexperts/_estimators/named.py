"""The list of named experts, as scikit-learn's parameters, tags and diagram."""

import copy
from collections.abc import Sequence
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from skexperts._experts.adapt import check_model
from skexperts._experts.river_models import is_river
from skexperts._experts.river_params import with_params
from skexperts._experts.steps import steps_of
from skexperts._typing import Model

# Arguments that are younger than some programs, whose experts may have the same names.
_ALSO_NAMES = {"cv", "warm_up", "max_pending", "correction", "coverage"}


class NamedExperts(BaseEstimator):
    """For estimators whose `estimators` is a list of (name, model) pairs."""

    _classifies = False
    estimators: Sequence[tuple[str, Model]]
    cv: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; if `deep`, also each expert and its own, as ``name__param``."""
        params: dict[str, Any] = super().get_params(deep=deep)
        for name, model in self._pairs().items() if deep else ():
            params[name] = model
            if hasattr(model, "get_params") and not isinstance(model, type):
                params |= {f"{name}__{key}": v for key, v in model.get_params(deep=True).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters: ``name=model``, ``name="drop"``, ``name__param`` or ``combiner__param``.

        A running model keeps its experts and its rule until the next `fit`.
        """
        self.estimators = params.pop("estimators", self.estimators)
        pairs = self._pairs()
        for name in _ALSO_NAMES & {*pairs} & {*params} & {*self.get_params(deep=False)}:
            if not _stands_for_an_expert(params[name]):
                setattr(self, name, params.pop(name))
        changed = {name: params.pop(name) for name in pairs if name in params}
        for name, model in (pairs | changed).items():
            keys = [key for key in params if key.startswith(f"{name}__")]
            if keys and is_river(model):  # River has no set_params
                own = {key.removeprefix(f"{name}__"): params.pop(key) for key in keys}
                changed[name] = with_params(model, own, _is_prefit(params.get("cv", self.cv)))
        if changed:
            self.estimators = [(name, changed.get(name, model)) for name, model in self.estimators]
        super().set_params(**params)
        return self

    def __sklearn_clone__(self) -> Self:
        """With ``cv="prefit"`` the experts' training is a setting, which a clone must keep."""
        if not self._is_prefit:
            return super().__sklearn_clone__()  # type: ignore[no-any-return]
        bare = object.__new__(type(self))
        bare.__dict__ = vars(self) | {"estimators": []}
        twin: Self = super(NamedExperts, bare).__sklearn_clone__()
        twin.estimators = copy.deepcopy(self.estimators)
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        models = [model for model in self._pairs().values() if not isinstance(model, str)]
        theirs = [
            [get_tags(step) for step in steps_of(model)]
            for model in models
            if not (isinstance(model, type) or is_river(model))  # River's wrappers raise
            and all(hasattr(step, "__sklearn_tags__") for step in steps_of(model))
        ]
        tags.input_tags.sparse = all(t.input_tags.sparse for steps in theirs for t in steps)
        tags.input_tags.allow_nan = all(t.input_tags.allow_nan for steps in theirs for t in steps)
        tags.target_tags.multi_output = not self._classifies and all(
            steps[-1].target_tags.multi_output for steps in theirs
        )
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags

    def _sk_visual_block_(self) -> Any:
        # The class that describes a diagram is private, so borrow the diagram of a Voting model.
        from sklearn.ensemble import VotingRegressor

        return VotingRegressor([*self._pairs().items()] or [("", "")])._sk_visual_block_()

    @property
    def _is_prefit(self) -> bool:
        return _is_prefit(self.cv)

    def _pairs(self) -> dict[str, Model]:
        """Return the experts by name, or none if malformed: get_params must never raise."""
        try:
            return dict(self.estimators) if isinstance(self.estimators, list | tuple) else {}
        except (TypeError, ValueError):
            return {}

    def _checked(self, estimators: Any) -> list[tuple[str, Model]]:
        """Return the pairs that are not dropped."""
        if not isinstance(estimators, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)
            for pair in estimators
        ):
            raise ValueError(
                f"estimators must be a list of (name, estimator) pairs; got {estimators!r}."
            )
        names, reserved = set(), [p for p in self.get_params(deep=False) if p not in _ALSO_NAMES]
        for name, _ in estimators:
            if name in names:
                raise ValueError(f"Expert names must be unique; {name!r} is a duplicate.")
            if "__" in name or name in reserved:
                raise ValueError(
                    f"A name must not contain __ or be one of {reserved}; got {name!r}."
                )
            names.add(name)
        kept = [(name, m) for name, m in estimators if not (isinstance(m, str) and m == "drop")]
        if not kept:
            raise ValueError("estimators is empty, or all are dropped. At least one is required.")
        for name, model in kept:
            check_model(name, model, self._classifies)
        return kept


def _is_prefit(cv: Any) -> bool:
    return isinstance(cv, str) and cv == "prefit"


def _stands_for_an_expert(value: Any) -> bool:
    return (
        value == "drop" if isinstance(value, str) else is_river(value) or hasattr(value, "predict")
    )
