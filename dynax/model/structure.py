"""What a model's formula shows, whatever its numbers: kinks, poles, totals and invariant faces."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from dynax.formulas.both_ways import both_ways
from dynax.formulas.graph import Node, combined, is_transparent, needed, substituted
from dynax.formulas.terms import Expansion, Sampler
from dynax.formulas.walker import equations
from dynax.model.conservation import Laws, conserved_totals
from dynax.model.removable import without_poles
from dynax.model.scalars import Scalars
from dynax.numerics.arrays import Array
from dynax.numerics.taylor import KINKED

_KINKING = KINKED | {"ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "sign"}
_PARTIAL = {"div", "log", "log1p", "pow", "sqrt"}
_SMOOTH_CALLS = ("smooth_quotient", "softplus")


class Structure:
    """Of a formula whose inputs are the state and then the numbers. Each part is read once."""

    def __init__(self, formula: ClosedJaxpr) -> None:
        self._written, self._double = formula, formula.in_avals[0].dtype == np.float64  # type: ignore[attr-defined]
        steps = equations(formula, lambda step: step.params.get("name") not in _SMOOTH_CALLS)
        self._operations = {
            step.primitive.name
            for step in steps
            if any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in step.invars)  # type: ignore[attr-defined]
        }
        self.may_kink = bool(self._operations & _KINKING)

    @cached_property
    def smooth(self) -> ClosedJaxpr:
        """The formula with its removable singularities removed, and with all its derivatives."""
        may_have_poles = "div" in self._operations and self._operations & {"exp", "expm1"}
        with jax.enable_x64(self._double):
            return both_ways(without_poles(self._written) if may_have_poles else self._written)

    @cached_property
    def _scalars(self) -> Scalars:
        with jax.enable_x64(self._double):
            return Scalars(self._written)

    @cached_property
    def laws(self) -> Laws | None:
        with jax.enable_x64(self._double):
            return conserved_totals(self._scalars, None if self.may_kink else lambda: self.smooth)

    @cached_property
    def is_defined_everywhere(self) -> bool:
        """Whether no state is in a divisor, a root or a logarithm."""
        scalars = self._scalars

        def is_partial(node: Node) -> bool:
            if node.operation not in _PARTIAL:
                return False
            power = node.arguments[-1].number if node.operation == "pow" else None
            risky = power is None or power < 0 or power % 1 != 0
            inner = node.arguments[1:] if node.operation == "div" else node.arguments[:1]
            return risky and not set(needed(inner)).isdisjoint(scalars.state)

        return is_transparent(scalars.rates) and not any(map(is_partial, needed(scalars.rates)))

    def laws_given(self, numbers: Sequence[Any]) -> Laws | None:
        """The laws that hold for these numbers, and for any value of those that are None."""
        with self._scalars.graph.scratch():
            return conserved_totals(self._scalars.given(numbers), None)

    @cached_property
    def _face_conditions(self) -> list[Any]:
        scalars, conditions = self._scalars, []
        graph, expand = scalars.graph, Expansion(scalars.state, Sampler())
        for state, rate in zip(scalars.state, scalars.rates):
            on_face = substituted([rate], {state: graph.zero})
            if is_transparent(on_face):
                vanishing = [each.then("eq", 0) for each in expand(on_face)[0].values()]
                conditions.append(combined("mul", [graph.one, *vanishing]))
            else:  # A smooth function that is zero at a generic point is zero everywhere.
                conditions.append(graph.constant(not self.may_kink))
        return conditions

    def may_vanish_with_state(self, numbers: Sequence[Any]) -> Array:
        """False for each rate that the formula shows to be other than 0 somewhere on its face."""
        return self._scalars.values(self._face_conditions, numbers) != 0
