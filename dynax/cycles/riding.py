"""Newton steps in which the mesh rides with the cycle. NumPy only.

On a fixed mesh, a sharp front may move by only its own width in a step. Here each interval's
duration is an unknown too, and of all solutions the one that moves the nodes least is taken.
"""

from typing import NamedTuple

import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.mesh import DEGREE, SLOPE_AT_NODES, combine, following
from dynax.model.model import dynamics
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import Array
from dynax.numerics.sparse import Block, assembled, solve_sparse

_STRETCH_COST = 0.04  # Stretching an interval by 1 counts as moving its node by this, in swings.
_BORDER = 1e-6  # the scale of the dense row, lest it become a pivot and fill the factors
_SHORTEST, _LONGEST = 0.2, 4.0  # times its duration, for an interval after one step
_UNEVEN = 40  # the ratio of the widest interval to the narrowest, from which riding pays
_MOST_STATES = 40


def should_ride(system: CycleSystem, mesh: Array, is_riding: bool) -> bool:
    uneven = mesh.max() / mesh.min() > _UNEVEN / (1 + is_riding)
    return (
        bool(uneven)
        and dynamics(system.model) is Dynamics.FLOW
        and len(system.model.states) <= _MOST_STATES
    )


class _Move(NamedTuple):
    nodes: np.ndarray  # interval × node × state, in swings
    stretches: np.ndarray  # the relative change in each interval's duration
    parameter: float


def _without_sliding(move: _Move, slopes: np.ndarray, mesh: np.ndarray) -> _Move:
    """Less its part that only slides the nodes along the orbit. `slopes` are by interval width."""
    index, ahead, cost = np.arange(len(mesh)), following(np.arange(len(mesh))), _STRETCH_COST / mesh
    velocity, pulls = slopes[:, 0] / mesh[:, None], _STRETCH_COST * cost * move.stretches
    links = [
        (a, b, sign * cost**2)
        for a, b, sign in (
            (index, index, 1),
            (ahead, ahead, 1),
            (index, ahead, -1),
            (ahead, index, -1),
        )
    ]
    normal = assembled((len(mesh),) * 2, (index, index, (velocity**2).sum(axis=1)), *links)
    delays = solve_sparse(normal, np.vecdot(velocity, move.nodes[:, 0]) + np.roll(pulls, 1) - pulls)
    gains = following(delays) - delays
    at_nodes = (delays[:, None] + gains[:, None] * np.arange(DEGREE) / DEGREE) / mesh[:, None]
    return move._replace(
        nodes=move.nodes - at_nodes[..., None] * slopes, stretches=move.stretches - gains / mesh
    )


def riding_step(
    system: CycleSystem, x: np.ndarray, mesh: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In one parameter: the step with row·step = 0, the tangent with row·t = 1, and the mesh."""
    orbit = system.split(x)[0]
    (count, _, size), unit = orbit.shape, np.asarray(system.swing(orbit))
    # By interval, its nodes and then its end, from (its first node, its stretch, the parameter, 1).
    first = np.broadcast_to(np.eye(size, size + 3), (count, size, size + 3))
    local = np.concatenate([first, system.by_interval(x, mesh)], axis=1)
    local[:, np.tile(system.extinct(orbit), DEGREE + 1)] = 0
    weights = np.einsum(
        "ij,ijk->ik", (row[:-2].reshape(orbit.shape) * unit).reshape(count, -1), local[:, :-size]
    )
    weights[:, size] += row[-2] * mesh
    border = _BORDER / np.abs(weights[:, :-1]).max(initial=abs(row[-1]))

    # The unknowns of each interval lie together: its node, its stretch, and its multipliers.
    places = np.arange(count * (2 * size + 1)).reshape(count, -1)
    own, equations, parameter, last = (
        places[:, : size + 1],
        places[:, size + 1 :],
        places.size,
        places.size + 1,
    )
    pushes = local[:, -size:, size + 1]
    reach = _BORDER / (np.abs(pushes).max() + np.finfo(float).tiny)
    constraints: list[Block] = [
        (equations[..., None], own[:, None], local[:, -size:, : size + 1]),
        (equations, following(own[:, :size]), np.array(-1.0)),
        (equations, np.array(parameter), reach * pushes),
        (np.array(last), own, border * weights[:, : size + 1]),
        (
            np.array(last),
            np.array(parameter),
            border * reach * (weights[:, size + 1].sum() + row[-1]),
        ),
    ]
    costs = own, own, np.append(np.ones(size), _STRETCH_COST**2)
    matrix = assembled(
        (last + 1,) * 2, costs, *constraints, *((b, a, v) for a, b, v in constraints)
    )
    right = np.zeros((last + 1, 2))
    right[equations, 0], right[last] = (
        -local[:, -size:, -1],
        border * np.array([-weights[:, -1].sum(), 1]),
    )

    def move(solution: np.ndarray, defect: float) -> _Move:
        tail = np.broadcast_to([reach * solution[parameter], defect], (count, 2))
        nodes = local[:, :-size] @ np.hstack([solution[own], tail])[..., None]
        return _Move(nodes.reshape(orbit.shape), solution[own[:, -1]], tail[0, 0])

    step, tangent = map(move, solve_sparse(matrix, right).T, (1, 0))
    slopes = np.asarray(combine(SLOPE_AT_NODES, orbit, system.jump(orbit))) / unit
    tangent = _without_sliding(tangent, slopes, mesh)
    durations = mesh * np.clip(1 + step.stretches, _SHORTEST, _LONGEST)
    heading = np.append(tangent.nodes * unit, [mesh @ tangent.stretches, tangent.parameter])
    change = np.append(step.nodes * unit, [np.log(durations.sum()), step.parameter])
    return change, heading / (row @ heading), durations / durations.sum()
