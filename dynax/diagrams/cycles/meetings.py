"""Where branches of cycles meet one another, and the equilibria that they end on or circle."""

import numpy as np

from dynax.connections.results import Homoclinic
from dynax.cycles import mesh as meshes
from dynax.cycles.cycle import Cycle
from dynax.diagrams.cycles.curves import CycleSample
from dynax.diagrams.cycles.outlines import Outline, chained, distance
from dynax.diagrams.cycles.tracer import CycleTracer, states_of
from dynax.diagrams.equilibria.branches import explore, retrace
from dynax.diagrams.equilibria.seeds import seed_at
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.results import End
from dynax.equilibria.point import Point
from dynax.kinds import Kind
from dynax.numerics.arrays import Array

# By `distance`: two finds of one point, and the last sample of a branch from the doubling or the
# pitchfork that it ends at.
_SAME_POINT, _AT_DOUBLING, _AT_PITCHFORK = 1e-4, 0.02, 0.2
_SHRUNK = 0.01  # in arclength: the size of a cycle at a Hopf point, and its distance from it
_CENTRES = 3  # cycles of a branch whose centre is sought
_NO_HOPF = "Cycles shrink to an equilibrium here, but no simple Hopf point is there."
_MULTIPLE = (
    "A multiplier that crosses here is a multiple one, as in a symmetric model. "
    "Unstable branches that leave it may be missing."
)


def seek_equilibrium(
    tracer: Tracer, centre: Array, value: float, extremes: tuple[Array, Array]
) -> None:
    """Trace the equilibrium inside an orbit, if there is one and it is new."""
    survey, (low, high) = tracer.survey, extremes
    if not survey.may_rest:
        return
    room = 0.5 * (high - low) + 1e-3 * np.abs(high)

    def is_inside(state: np.ndarray) -> bool:
        return bool((np.abs(survey.offset(state, (low + high) / 2)) <= 2 * room).all())

    if any(is_inside(state) for curve in tracer.curves for _, state in curve.crossings(value)):
        return
    place = np.append(centre, value)
    state = survey.root_near(place, survey.scale_at(place))
    if state is not None and is_inside(state) and survey.contains(state):
        explore(tracer, [seed_at(state, value)], guessed=True)


class Meetings:
    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._survey = tracer, tracer.survey
        self._outlines: list[tuple[Cycle, Outline]] = []

    def place(self, sample: CycleSample) -> np.ndarray:
        return np.append(sample.record.cycle.state, sample.record.cycle.free)

    def admit(self, kind: GapKind, sample: CycleSample, advice: str) -> None:
        cycle = sample.record.cycle
        self._survey.admit(kind, self.place(sample), advice, (cycle.minimum, cycle.maximum))

    def admit_multiple(self, sample: CycleSample) -> None:
        self.admit(GapKind.MULTIPLE, sample, _MULTIPLE)

    def _nearest(self, kind: Kind, cycle: Outline, tolerance: float) -> Cycle | None:
        alike = [(p, own) for p, own in self._outlines if p.kind is kind]
        gaps = [distance(self._survey, cycle, chained([own])) for _, own in alike]
        return alike[int(np.argmin(gaps))][0] if min(gaps, default=np.inf) < tolerance else None

    def recorded(
        self, cycles: CycleTracer, kind: type[Cycle], sample: CycleSample
    ) -> tuple[Cycle, bool]:
        """The special point at a sample, and whether it is new."""
        if known := self._nearest(kind.kind, sample.record.outline, _SAME_POINT):
            return known, False
        point = cycles.result(kind, sample)
        self._survey.points.append(point)
        self._outlines.append((point, sample.record.outline))
        return point, True

    def pitchfork(self, sample: CycleSample) -> Cycle | None:
        return self._nearest(Kind.CYCLE_BRANCH_POINT, sample.record.outline, _AT_PITCHFORK)

    def homoclinic(self, point: Homoclinic) -> Homoclinic:
        survey, place = self._survey, self._survey.place(point)
        survey.points.append(point)
        if point.meets == "saddle" and survey.contains(point.equilibrium):
            saddle = survey.root_near(np.append(point.equilibrium, place[-1]))
            seeds = [] if saddle is None else [seed_at(saddle, place[-1])]
            explore(self._tracer, seeds, guessed=True)
        return point

    def seek_circled(self, samples: list[CycleSample]) -> None:
        for index in {len(samples) * (2 * k + 1) // (2 * _CENTRES) for k in range(_CENTRES)}:
            record, states = samples[index].record, states_of(samples[index])
            centre = meshes.mean(record.mesh, states.reshape(len(record.mesh), meshes.DEGREE, -1))
            extremes = record.cycle.minimum, record.cycle.maximum
            seek_equilibrium(self._tracer, centre, float(record.cycle.free[0]), extremes)

    def collapse(self, sample: CycleSample) -> tuple[End, Point | None]:
        """The end where a cycle shrinks to a point or to half its period, and the point there."""
        survey, cycle = self._survey, sample.record.outline
        scale = np.asarray(sample.record.curve.system.state_scale)
        place = np.append((cycle.maximum + cycle.minimum) / 2, cycle.free)
        reach = _SHRUNK * survey.metric(place, scale)
        if not (cycle.maximum - cycle.minimum < reach[: survey.size]).all():
            single = cycle._replace(period=cycle.period / 2)
            return End.PERIOD_DOUBLING, self._nearest(Kind.PERIOD_DOUBLING, single, _AT_DOUBLING)

        def gap(point: Point) -> float:
            detuning = abs(np.log(getattr(point, "period") / cycle.period)) / (3 * _SHRUNK)  # noqa: B009
            return max(abs(survey.offset(survey.place(point), place) / reach).max(), detuning)

        def known() -> Point | None:
            point = min((p for p in survey.points if p.kind is Kind.HOPF), key=gap, default=None)
            return point if point is not None and gap(point) < 1 else None

        divided = survey.faces & (place[: survey.size] != 0)
        if known() is None and (point := survey.refined(Kind.HOPF, place, reach, divided, scale)):
            if survey.contains(survey.place(point)):
                self._trace_through(survey.place(point))
            survey.points.extend([point] * (known() is None and gap(point) < 1))
        if known() is None:
            self.admit(GapKind.END, sample, _NO_HOPF)
        return End.HOPF, known()

    def _trace_through(self, place: np.ndarray) -> None:
        seed = seed_at(place[:-1], place[-1])
        if curve := self._tracer.curve_through(place):
            retrace(self._tracer, curve, seed)
        else:
            explore(self._tracer, [seed], guessed=True)
