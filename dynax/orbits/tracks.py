"""The integrator's own points along an orbit, with no need to know the unit of time."""

import warnings
from collections.abc import Callable
from math import isfinite
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from dynax.model.iterates import orbit_of, step_kernel
from dynax.model.model import Model
from dynax.model.region import box, state_scale
from dynax.numerics.arrays import Array, namespace
from dynax.numerics.kernels import Kernel
from dynax.numerics.rounding import epsilon
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.twins import Twin

FOR_EVER = 1e30
_HUGE = 1e100
_MOST_STEPS = 4000
_FAR_OUTSIDE = 3  # widths of the bounds, from their middle
_FIRST_STEP = 1e-3  # of the quickest time scale
_LEAP = 10  # in one step of a logarithm
_ESCAPED = 80  # A logarithm so far above its ceiling will not be turned back.
Steps = tuple[np.ndarray, np.ndarray]  # times and points


class Lsoda(NamedTuple):
    """LSODA notices stiffness itself, and needs nothing compiled."""

    field: Kernel
    rtol: float
    atol: Array

    def _jacobian(self, size: int) -> Callable[[np.ndarray, float], np.ndarray]:
        linearised = self.field.on_bytes(size, linearised=True)

        def jacobian(y: np.ndarray, _: float) -> np.ndarray:
            rows = linearised(y.tobytes()).reshape(size, -1)
            return (rows if isfinite(rows.sum()) else np.nan_to_num(rows, True, 0, 0, 0))[:, 1:]

        return jacobian

    def _trials(
        self, rates: Callable[[bytes], np.ndarray], start: np.ndarray, until: float, **limits: float
    ) -> Steps:
        """SciPy's ways to get the steps are ten times as slow as listening to the calls."""
        from scipy.integrate import ODEintWarning, odeint  # slow to import

        times, points = [0.0], [start.tobytes()]

        def listened(y: np.ndarray, t: float) -> np.ndarray:
            times.append(t)
            points.append(point := y.tobytes())
            return rates(point)

        with warnings.catch_warnings(action="ignore", category=ODEintWarning):
            options = {"rtol": self.rtol, "atol": self.atol, **limits}
            odeint(listened, start, [0, until], (), self._jacobian(len(start)), **options)
        return np.array(times), np.frombuffer(b"".join(points)).reshape(len(times), -1)

    def _first_step(self, start: np.ndarray, span: float) -> float:
        """LSODA's own choice grows with the span, and fails beside a stiff equilibrium."""
        rates, slopes = self.field.linearise(start)
        pace = np.sqrt(np.abs(slopes * slopes.T)).max()
        speed = np.abs(rates / (np.abs(start) + self.atol / self.rtol)).max()
        step = _FIRST_STEP / np.fmax(pace, speed)
        return float(min(step, _FIRST_STEP * span)) if step > 0 else 0.0

    def at_times(
        self,
        start: np.ndarray,
        times: np.ndarray,
        count: int,
        longest: float = 0,
        exact: bool = True,
    ) -> np.ndarray:
        """The points at times from 0, at most `count` steps apart; NaN if that fails."""
        from scipy.integrate import ODEintWarning, odeint

        rates = self.field.on_bytes(len(start))
        options = {
            "rtol": self.rtol,
            "atol": self.atol,
            "mxstep": count,
            "hmax": longest,
            "Dfun": self._jacobian(len(start)) if exact else None,
        }
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                return odeint(lambda y, _: rates(y.tobytes()), start, times, **options)
            except ODEintWarning:
                return np.full((len(times), len(start)), np.nan)

    def _accepted(self, start: np.ndarray, until: float, **limits: float) -> Steps:
        rates = self.field.on_bytes(len(start))

        def capped(point: bytes) -> np.ndarray:
            return np.fmax(np.fmin(rates(point), _HUGE), -_HUGE)

        limits |= {"h0": np.sign(until) * self._first_step(start, abs(until))}
        ts, ys = self._trials(rates, start, until, **limits)
        if not np.isfinite(ys).all():  # LSODA accepts a step whose error is NaN, but no huge one.
            ts, ys = self._trials(capped, start, until, **limits)
        # A trial was accepted if the integrator never came back to its time.
        accepted = np.append(abs(ts[:-1]) < np.minimum.accumulate(abs(ts[:0:-1]))[::-1], False)
        accepted &= np.cumprod(np.isfinite(ys).all(axis=1) | ~accepted, dtype=bool)
        if accepted.sum() < 2:
            return np.array([0, np.inf]), np.stack([start, start])
        return ts[accepted], ys[accepted]

    def steps(self, start: np.ndarray, until: float, count: int, ceiling: np.ndarray) -> Steps:
        """A step that leaps through the `ceiling` is done again in parts.

        The logarithm of a tiny population rises along a line, so steps grow until one overshoots.
        There the Jacobian is so huge that LSODA's corrector seems to converge.
        """
        times, points, goal, longest = np.zeros(1), start[None], until, 0.0
        while len(times) < count:
            ts, ys = self._accepted(points[-1], goal, mxstep=count + 1 - len(times), hmax=longest)
            through = (ys[1:] > ceiling) & (ys[:-1] < ceiling + _ESCAPED)
            rises = np.where(through, np.diff(ys, axis=0), 0).max(axis=1)
            leaps = np.flatnonzero(rises > _LEAP)
            end = leaps[0] + 1 if len(leaps) else len(ts)
            times, points = np.append(times, times[-1] + ts[1:end]), np.vstack([points, ys[1:end]])
            if len(leaps):
                goal = ts[end] - ts[end - 1]
                longest = abs(goal) * _LEAP / rises[end - 1] / 2
            elif longest and np.isfinite(times[-1]):
                goal, longest = until, 0.0
            else:
                break
        return times, points


def integrator_steps(
    chart: LogCoordinates, model: Model, start: Array, count: int, stiff: bool, sense: Any = 1
) -> tuple[Array, Array]:
    """The times and the points, in the chart, of about so many steps. Unused times are infinite."""
    # These points are drawn, or are a guess. LSODA takes as many steps as Tsit5 at its own figure.
    rtol, until = epsilon() ** (0.42 if namespace(start) is np else 0.5), sense * FOR_EVER
    atol = rtol * chart.tolerance(model, chart.decode(start))
    if namespace(start) is np:
        ceiling = np.where(chart.logarithmic, np.log(state_scale(model)), np.inf)
        solver = Lsoda(chart.kernel(model), rtol, atol)
        return solver.steps(np.asarray(start, float), until, count, ceiling)
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    field = eqx.Partial(LogCoordinates.rates, chart, model)
    return Stepping(stiff, count).steps(field, start, rtol, atol, until)


@np.errstate(all="ignore")
def timed_orbit(model: Model, start: np.ndarray, sense: int = 1, steps: int = _MOST_STEPS) -> Steps:
    """The times and the states for many steps, or until those cease to be finite."""
    if model.discrete:
        ts, states = np.arange(steps), orbit_of(step_kernel(model), np.asarray(start, float), steps)
    else:
        twin = Twin.of(model, start)
        flow, whole = twin.flow(), twin.state(start)
        chart = LogCoordinates.around(flow, whole)
        ts, ys = map(
            np.asarray, integrator_steps(chart, flow, chart.encode(whole), steps, False, sense)
        )
        states = chart.decode(ys)[:, : len(start)]
    count = max(1, int(np.cumprod(np.isfinite(states).all(axis=1)).sum()))
    return ts[:count], np.asarray(states[:count])


def finite_orbit(
    model: Model, start: np.ndarray, sense: int = 1, steps: int = _MOST_STEPS
) -> np.ndarray:
    return timed_orbit(model, start, sense, steps)[1]


def track(model: Model, start: np.ndarray, sense: int = 1, steps: int = _MOST_STEPS) -> np.ndarray:
    """The states until they are far outside the bounds."""
    states, (lower, upper) = finite_orbit(model, start, sense, steps), box(model)
    near = (abs(states - (lower + upper) / 2) < _FAR_OUTSIDE * (upper - lower)).all(axis=1)
    return states[: max(1, int(np.cumprod(near).sum()))]
