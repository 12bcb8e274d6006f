"""Constants that are no parameters until they are varied: derived ones, and conserved totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.model.evaluation import numbers
from dynax.model.model import Model, general_laws
from dynax.model.origins import freed, origin_of, with_origin
from dynax.model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class _Origin:
    base: Model
    starts: dict[str, int]  # the state whose initial value each of these parameters is
    totals: dict[str, int]  # the law whose value each is

    def __call__(self, _: Array, p: Parameters) -> Array:
        state, laws = jnp.asarray(origin_of(self.base, vars(p))), general_laws(self.base)
        for name, index in self.starts.items():
            state = state.at[index].set(p[name])
        for name, index in self.totals.items() if laws else ():
            assert laws is not None
            own = [p[key] for key in self.base.params] + [
                *numbers(self.base)[len(self.base.params) :]
            ]
            state = state.at[laws.dependent[index]].add(p[name] - laws.matrix(own)[index] @ state)
        return state


def varying(model: Model, names: Any) -> Model:
    """The model in which these are parameters, if they can be: also "x(0)", or a total's text."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(model, Model) or not isinstance(names, Sequence | Mapping):
        return model
    model = freed(model, names := [name for name in names if isinstance(name, str)])
    if model.initial is None or not (names := [k for k in names if k not in model.params]):
        return model
    starts = {f"{state}(0)": index for index, state in enumerate(model.states)}
    starts = {name: starts[name] for name in names if name in starts}
    laws = {"".join(text.split()): index for index, text in enumerate(model.conserved)}
    totals = {
        k: laws[text]
        for k in names
        if k not in model.states and (text := "".join(k.split())) in laws
    }
    added: dict[str, Any] = {name: model.initial[index] for name, index in starts.items()}
    if totals and (general := general_laws(model)) is not None:
        added |= {
            k: np.asarray(general.matrix(numbers(model)))[j] @ model.initial
            for k, j in totals.items()
        }
    if not added:
        return model
    return with_origin(model.reparametrise(_nothing, added), _Origin(model, starts, totals))


def _nothing(_: Parameters) -> dict[str, Any]:
    return {}
