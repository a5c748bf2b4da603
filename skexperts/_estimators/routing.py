"""Passes the further arguments of an ensemble's fit on to its experts and its splitter."""

from numbers import Integral
from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from skexperts._estimators.expert_list import by_name
from skexperts._online.fitting.cross_validation import SPLITTER, routing_key
from skexperts._online.fitting.folds import check_cv_setting
from skexperts._online.fitting.training import has_folds
from skexperts._typing import Model


def router_of(ensemble: Model) -> Any:
    """Return the routes from the fit of an ensemble that cross-validates."""
    router = MetadataRouter(owner=type(ensemble).__name__).add_self_request(ensemble)
    experts = {routing_key(name): model for name, model in by_name(ensemble.estimators).items()}
    for callee, objects in ("fit", experts), ("split", {SPLITTER: ensemble.cv}):
        router.add(method_mapping=MethodMapping().add(caller="fit", callee=callee), **objects)
    return router


def routed(ensemble: Model, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the arguments for each expert and for the splitter, or refuse them."""
    check_cv_setting(ensemble.cv)
    params = {name: value for name, value in params.items() if value is not None}
    if not params:
        return {}
    if not has_folds(ensemble.cv):
        raise ValueError(
            f"fit got {[*params]}, but passes arguments on only when it cross-validates. Set "
            "cv, for example to 5 or a TimeSeriesSplit; experts also need "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    if get_config()["enable_metadata_routing"]:
        routes = process_routing(ensemble, "fit", **params)
        return {key: to.get("fit", to.get("split")) for key, to in routes.items()}
    if others := [*params.keys() - {"groups"}]:
        raise ValueError(
            f"fit got {others}, which reach the experts only by metadata routing. Call "
            "sklearn.set_config(enable_metadata_routing=True), and their set_fit_request."
        )
    if isinstance(ensemble.cv, Integral):
        raise ValueError(
            f"cv={ensemble.cv} would ignore groups. Pass cv=GroupKFold({ensemble.cv})."
        )
    return {SPLITTER: params}
