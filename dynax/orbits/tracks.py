"""The integrator's own points along an orbit, with no need to know the unit of time."""

import warnings
from collections.abc import Callable

import equinox as eqx
import numpy as np

from dynax.model.model import Model, box
from dynax.numerics.arrays import Array, namespace
from dynax.numerics.kernels import Kernel
from dynax.numerics.rounding import epsilon
from dynax.orbits.coordinates import LogCoordinates

FOR_EVER = 1e30
_HUGE = 1e100
_MOST_STEPS = 4000
_FAR_OUTSIDE = 3  # widths of the bounds, from their middle


def _lsoda_steps(
    field: Kernel, start: np.ndarray, rtol: float, atol: Array, until: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """LSODA notices stiffness itself, and needs nothing compiled.

    SciPy's ways to get its steps are ten times as slow as listening to where it asks for rates.
    """
    from scipy.integrate import ODEintWarning, odeint  # slow to import

    def trials(rates: Callable[[bytes], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        times, points = [0.0], [start.tobytes()]

        def listened(y: np.ndarray, t: float) -> np.ndarray:
            times.append(t)
            points.append(point := y.tobytes())
            return rates(point)

        def jacobian(y: np.ndarray, _: float) -> np.ndarray:
            return np.nan_to_num(field.jacobian(y), posinf=0, neginf=0)

        with warnings.catch_warnings(action="ignore", category=ODEintWarning):
            odeint(listened, start, [0, until], (), jacobian, rtol=rtol, atol=atol, mxstep=count)
        return np.array(times), np.frombuffer(b"".join(points)).reshape(len(times), -1)

    rates = field.on_bytes(len(start))
    ts, ys = trials(rates)
    if not np.isfinite(ys).all():  # LSODA accepts a step whose error is NaN, but not a huge one.
        ts, ys = trials(lambda point: np.fmax(np.fmin(rates(point), _HUGE), -_HUGE))
    # A trial was accepted if the integrator never came back to its time.
    accepted = np.append(abs(ts[:-1]) < np.minimum.accumulate(abs(ts[:0:-1]))[::-1], False)
    accepted &= np.cumprod(np.isfinite(ys).all(axis=1) | ~accepted, dtype=bool)
    if accepted.sum() < 2:
        return np.array([0, np.inf]), np.stack([start, start])
    return ts[accepted], ys[accepted]


def integrator_steps(
    chart: LogCoordinates, model: Model, start: Array, count: int, stiff: bool, sense: int = 1
) -> tuple[Array, Array]:
    """The times and the points, in the chart, of about so many steps. Unused times are infinite."""
    # These points are drawn, or are a guess. LSODA takes as many steps as Tsit5 at its own figure.
    rtol, until = epsilon() ** (0.42 if namespace(start) is np else 0.5), sense * FOR_EVER
    atol = rtol * chart.tolerance(model, chart.decode(start))
    if namespace(start) is np:
        return _lsoda_steps(chart.kernel(model), np.asarray(start, float), rtol, atol, until, count)
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    field = eqx.Partial(LogCoordinates.rates, chart, model)
    return Stepping(stiff, count).steps(field, start, rtol, atol, until)


@np.errstate(all="ignore")
def finite_orbit(
    model: Model, start: np.ndarray, sense: int = 1, steps: int = _MOST_STEPS
) -> np.ndarray:
    """The states for many steps, or until they cease to be finite."""
    chart = LogCoordinates.around(model, start)
    states = chart.decode(
        integrator_steps(chart, model, chart.encode(start), steps, False, sense)[1]
    )
    return np.asarray(states[: max(1, int(np.cumprod(np.isfinite(states).all(axis=1)).sum()))])


def track(model: Model, start: np.ndarray, sense: int = 1, steps: int = _MOST_STEPS) -> np.ndarray:
    """The states until they are far outside the bounds."""
    states, (lower, upper) = finite_orbit(model, start, sense, steps), box(model)
    near = (abs(states - (lower + upper) / 2) < _FAR_OUTSIDE * (upper - lower)).all(axis=1)
    return states[: max(1, int(np.cumprod(near).sum()))]
