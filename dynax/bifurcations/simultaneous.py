"""Several bifurcations at the same parameter values, each with its own equilibrium."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import DefiningSystem, SpecialPoint, off_kinks, starting_values
from dynax.equilibria.single import settle, within_domain
from dynax.kinds import Kind
from dynax.model.arguments import scalar_parameters
from dynax.model.checks import require_known
from dynax.model.evaluation import at
from dynax.model.faces import living
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.states import read_state
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import Array, static
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, described
from dynax.numerics.linear import magnitude
from dynax.numerics.newton import Root, System, newton
from dynax.numerics.status import Code, first_failure

_KINDS = [kind for kind, system in SYSTEMS.items() if system.codimension == 1]


class JointSystem(System):
    """Unknowns: all the states, the shared parameters, and then whatever each part adds."""

    parts: list[DefiningSystem]
    places: tuple[tuple[int, ...], ...] = static()  # of each part's unknowns

    def _each(self, method: str, x: Array, *frame: Any) -> list[Any]:
        return [
            getattr(part, method)(x[np.array(places)], *own)
            for part, places, *own in zip(self.parts, self.places, *frame)
        ]

    def gathered(self, vectors: list[Array]) -> Array:
        """One entry for each unknown, from such vectors of the parts."""
        return jnp.concatenate(vectors, axis=-1)[
            ..., np.unique(np.concatenate(self.places), return_index=True)[1]
        ]

    def _rates_first(self, vectors: list[Array]) -> Array:
        size = len(self.parts[0].model.states)
        return jnp.concatenate([v[:size] for v in vectors] + [v[size:] for v in vectors])

    def residual(self, x: Array, frame: Any) -> Array:
        return self._rates_first(self._each("residual", x, frame))

    def noise(self, x: Array, frame: Any) -> Array:
        # A part alone would have a condition for each of the shared parameters.
        counts = [len(places) - len(self.parts) + 1 for places in self.places]
        return self._rates_first([v[:k] for v, k in zip(self._each("noise", x, frame), counts)])

    def refresh(self, x: Array, frame: Any) -> Any:
        return self._each("refresh", x, frame)

    def scale(self, x: Array) -> Array:
        return self.gathered(self._each("scale", x))

    def negligible(self, x: Array) -> Array:
        return self.gathered(self._each("negligible", x))

    def screen(self, root: Root) -> Root:
        roots = []
        for part, places, frame in zip(self.parts, map(np.array, self.places), root.frame):
            own = Root(root.x[places], frame, root.code, root.jitter[:, places])
            roots.append(off_kinks(part, within_domain(part.model, part.screen(own))))
        # Two parts at one and the same point leave the shared parameters undetermined.
        determined = (
            magnitude(root.jitter) <= 1e-6 * (magnitude(root.x) + self.scale(root.x))
        ).all()
        checks = [(own.code == Code.OK, own.code) for own in roots]
        code = first_failure(*checks, (determined, Code.DEGENERATE))
        xs, frames = [own.x for own in roots], [own.frame for own in roots]
        return Root(self.gathered(xs), frames, code, root.jitter)

    def plausible_jitter(self, root: Root) -> Array:
        return root.jitter

    def measure(self, x: Array, frame: Any) -> Fields:
        return _merged(self._each("measure", x, frame))

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        verdicts, codes = zip(
            *(part.judge(_share(values, k), _share(errors, k)) for k, part in enumerate(self.parts))
        )
        return _merged(verdicts), first_failure(*((code == Code.OK, code) for code in codes))


def _merged(parts: Sequence[Fields]) -> Fields:
    return {f"{k} {name}": v for k, fields in enumerate(parts) for name, v in fields.items()}


def _share(merged: Fields, index: int) -> Fields:
    prefix = f"{index} "
    return {name.removeprefix(prefix): v for name, v in merged.items() if name.startswith(prefix)}


@quick_jit(0, 2)
def _located(
    kinds: tuple[Kind, ...], model: Model, free: tuple[str, ...], states: list[Array], values: Array
) -> tuple[Any, ...]:
    fixed, states, values = lax.stop_gradient((model, states, values))
    count, size, start = len(kinds), len(model.states), at(fixed, free, values)
    parts, places, xs, frames = (list[Any]() for _ in range(4))
    used = count * (size + 1)
    for k, (kind, state) in enumerate(zip(kinds, states)):
        if kind == Kind.HOPF:
            settled = settle(start, state)
            state = jnp.where(settled.code == Code.OK, settled.x, state)
        # Each point is unfolded by the parameter in its own place.
        order = np.roll(np.arange(count), -k)
        part = SYSTEMS[kind](model, living(start, state), tuple(free[j] for j in order))
        x, frame = lax.stop_gradient(part).begin(jnp.append(state, values[order]), jnp.int32(0))
        extras = used + np.arange(len(x) - size - count)
        places.append(
            tuple(map(int, [*k * size + np.arange(size), *count * size + order, *extras]))
        )
        parts.append(part)
        xs.append(x)
        frames.append(frame)
        used += len(extras)
    system = JointSystem(parts, tuple(places))
    still = lax.stop_gradient(system)
    fields, code = described(system, still.screen(newton(still, still.gathered(xs), frames)))
    return tuple(
        part.result.build(part.model, part.free, _share(fields, k), code)
        for k, part in enumerate(parts)
    )


@for_flows()
def find_simultaneous(
    model: Model, parameters: Sequence[str], guesses: Sequence[Any], kinds: Any = None
) -> tuple[Any, ...]:
    """Parameter values at which several bifurcations happen at once.

    Parameters
    ----------
    parameters
        As many as there are guesses. The k-th point's transversality is for the k-th parameter.
    guesses
        States or earlier results. The first one also starts the parameters.
    kinds
        "hopf", "fold" or "branch_point" for each; by default a guess's own kind, or else "hopf".

    Returns
    -------
    tuple
        A result for each guess, all `ok` or none. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> model = dynax.catalog.food_chain_three_equilibria(d2=0.08, rho=0.82)
    >>> one, other = dynax.find_simultaneous(model, ("d2", "rho"), [[1, 1, 5], [2, 1, 22]])
    >>> round(float(one["rho"]), 9), round(float(other["x"]), 9)
    (0.818928637, 2.0)
    """
    if not isinstance(guesses, Sequence) or isinstance(guesses, str) or not guesses:
        raise TypeError("guesses must be a list with a state or a result for each point.")
    free = scalar_parameters(model, parameters, len(guesses))
    states = [read_state(model.states, guess, "A guess") for guess in guesses]
    if kinds is None:
        kinds = [g.kind if isinstance(g, SpecialPoint) else Kind.HOPF for g in guesses]
    kinds = (kinds,) * len(guesses) if isinstance(kinds, str) else tuple(kinds)
    require_known(kinds, _KINDS, "kind")
    if len(kinds) != len(guesses):
        raise ValueError(f"There are {len(guesses)} guesses but {len(kinds)} kinds.")
    return _located(
        kinds, pinned(model, states[0]), free, states, starting_values(model, free, guesses[0])
    )
