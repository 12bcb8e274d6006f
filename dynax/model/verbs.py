"""Which analysis has a meaning for which kind of model, and what to use where it has none."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics

Verb = TypeVar("Verb", bound=Callable[..., Any])
_WORDS = {
    Dynamics.MAP: "a map",
    Dynamics.FORCED: "a periodically forced model",
    Dynamics.DELAY: "a model with delays",
}
_AT_REST = "It has no equilibrium; its counterpart is a periodic response. Use {}."
_REMEDIES = {
    Dynamics.MAP: {
        "find_hopf": "Use find_torus, or find_period_doubling.",
        "hopf_map": "Use find_torus under jax.vmap, or stability_map.",
        "lyapunov_coefficients": "Use find_torus, and read its cubic coefficient.",
        "plot_portrait": "Use plot_cobweb, or simulate.",
    },
    Dynamics.FORCED: {
        "equilibria": _AT_REST.format("find_cycle, or diagram"),
        "find_equilibrium": _AT_REST.format("find_cycle"),
        "find_fold": _AT_REST.format("find_cycle_fold"),
        "find_hopf": _AT_REST.format("find_torus"),
        "regime_map": _AT_REST.format("attractor_map"),
        "plot_portrait": "Use stroboscopic, or simulate.",
    },
    Dynamics.DELAY: {
        "characteristic_polynomial": "Use find_equilibrium, and read its eigenvalues.",
        "hurwitz_determinants": "Use find_equilibrium, and read its eigenvalues.",
        "regime_map": "Use stability_map, or diagram in two parameters.",
        "lyapunov_coefficients": "Use find_hopf for l1, and find_bautin for l2.",
        "plot_portrait": "Use simulate, or find_cycle.",
    },
}
_OTHERWISE = "Use diagram, which finds its bifurcations in one or two parameters."


def for_flows(*others: Dynamics) -> Callable[[Verb], Verb]:
    """For a function of a model, which refuses all kinds but ordinary equations and these."""

    def decorate(verb: Verb) -> Verb:
        @wraps(verb)
        def checked(model: Model, *arguments: Any, **options: Any) -> Any:
            kind = dynamics(model) if isinstance(model, Model) else Dynamics.FLOW
            if kind in _WORDS and kind not in others:
                remedy = _REMEDIES[kind].get(verb.__name__, _OTHERWISE)
                raise ValueError(f"{verb.__name__} does not apply to {_WORDS[kind]}. {remedy}")
            return verb(model, *arguments, **options)

        return cast(Verb, checked)

    return decorate
