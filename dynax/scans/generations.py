"""What the orbits of a map do, for a chunk of a grid."""

import numpy as np

from dynax.equilibria.survey import layout
from dynax.model.iterates import step_kernel
from dynax.model.region import box, into_window
from dynax.numerics.status import Code
from dynax.orbits.attractors import Attractor
from dynax.orbits.iteration import ROUND, long_run
from dynax.scans.ensemble import Ensemble
from dynax.scans.grid import Chunk

_TRANSIENT = 5000


def classify_iterates(ensemble: Ensemble, chunk: Chunk, max_steps: int) -> dict[str, np.ndarray]:
    model, (values, states) = ensemble.model, ensemble.starts(chunk)
    scale = np.asarray(layout(model)[0])
    fate = long_run(model, ensemble.names, values.T, states.T, scale, max(3, max_steps // ROUND))
    negative = ((box(model)[0] == 0) & (fate.minimum < 0)).any(axis=1)
    failed = np.isnan(fate.state).any(axis=1) & (fate.kind == Attractor.UNDECIDED)
    status = np.select(
        [negative, failed, fate.kind == Attractor.UNDECIDED],
        [Code.NEGATIVE_STATE, Code.NOT_FINITE, Code.UNDECIDED],
        Code.OK,
    )
    return {
        "attractor": fate.kind,
        "period": np.where(fate.period > 0, fate.period, np.nan),
        "exponent": fate.exponent,
        "min": fate.minimum.T,
        "max": fate.maximum.T,
        "status": status.astype(np.int8),
    }


@np.errstate(all="ignore")
def late_values(
    ensemble: Ensemble, chunk: Chunk, state: str, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Step × orbit of one state, and the status of each orbit."""
    model, (values, states) = ensemble.model, ensemble.starts(chunk)
    step, states, kept = step_kernel(model, ensemble.names).at(values.T), states.T, []
    for index in range(_TRANSIENT + count):
        states = np.asarray(step(states))
        if index >= _TRANSIENT:
            shown = states + into_window(model, states) if model.angles else states
            kept.append(shown[:, model.states.index(state)])
    finite = (abs(states) < 1e30 * np.asarray(layout(model)[0])).all(axis=1)
    return np.array(kept), np.where(finite, Code.OK, Code.INTEGRATION_FAILED).astype(np.int8)
