"""The regions between the curves, and the check that each behaves in one way throughout."""

from typing import TYPE_CHECKING

import numpy as np

from dynax.diagrams.checks.known import Known
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.seeds import seed_at
from dynax.diagrams.families import Families, check_of, followers
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.plane.base import PlaneCurves
from dynax.diagrams.plane.census import Census, census, stable_cycles
from dynax.diagrams.plane.cutting import far_points, middle, parts
from dynax.diagrams.regions import NOT_EXAMINED, Region, UnitBox

if TYPE_CHECKING:
    from shapely import Polygon

_PROBES = 8  # beside the regions' own points, shared out by area
_SMALLEST_PROBED = 2e-3  # of the box
_MOST_SEARCHES = 8
_CENSUS_WORK, _IRREGULAR_WORK = 0.2, 2.0  # in the units of `Budget`
_BEYOND = 1e-3  # of a line between two points, so that both lie within it
_DIFFERENT = (
    "This point behaves unlike the rest of its region, so a curve is missing between them. "
    "Raise slices, or draw a diagram in one parameter through it."
)
_UNEXAMINED = "Some small regions were left at the limit on work or time. Raise max_seconds."


class Regions:
    def __init__(self, curves: PlaneCurves) -> None:
        self._curves, self._survey = curves, curves.survey
        ranges = dict(zip(self._survey.free, self._survey.ranges))
        self._box = UnitBox.of(ranges, self._survey.settings.log)
        self._budget = self._survey.budget.part(1)
        self._taken: list[tuple[np.ndarray, Census]] = []  # by their place in the unit box
        self._searched = set[bytes]()  # the values of those that a search has led to

    def _census(self, place: np.ndarray) -> Census | None:
        for other, known in self._taken:
            if np.allclose(place, other, 0, 1e-9):
                return known
        if self._budget.is_spent:
            return None
        nearest = sorted(self._taken, key=lambda taken: abs(taken[0] - place).sum())[:2]
        found = census(self._curves, self._box.decode(place), [known for _, known in nearest])
        self._budget.spent += _CENSUS_WORK if found.is_regular() else _IRREGULAR_WORK
        self._taken.append((place, found))
        return found

    def _within(self, part: "Polygon") -> list[tuple[np.ndarray, Census]]:
        from shapely import contains_xy

        return [(place, found) for place, found in self._taken if contains_xy(part, *place)]

    def _dissent(self, part: "Polygon") -> tuple[Census, Census] | None:
        """Two points of a region that behave differently, and have not yet been looked into."""
        centre = middle(part)
        if (own := self._census(centre)) is None or not self._curves.wants_check:
            return None
        wanted = 1 + round(_PROBES * part.area) if part.area > _SMALLEST_PROBED else 0
        for place in far_points(part, centre, wanted)[len(self._within(part)) - 1 :]:
            self._census(place)
        others = (
            found for _, found in self._within(part) if found.values.tobytes() not in self._searched
        )
        return next(((own, other) for other in others if own.differs(other)), None)

    def _search(self, own: Census, other: Census) -> None:
        """Along the line between them, from all that either holds."""
        self._searched.add(other.values.tobytes())
        span = (-_BEYOND, 1 + _BEYOND)
        line = self._curves.slices.line(own.values, other.values - own.values, span, 0.0)
        for place, found in enumerate((own, other)):
            explore(
                line.tracer, [seed_at(state, place) for state in found.equilibria], guessed=True
            )
        families = followers(line.tracer, self._curves.with_cycles)
        families.follow_waiting()
        check = check_of(line.tracer, families)
        for place, found in enumerate((own, other)):
            check.from_states(place, found.cycles())
        self._curves.from_cycles(line, families)
        for place, found in enumerate((own, other)):
            self._complete(found, check.known(place), families)

    def _complete(self, found: Census, known: Known, families: Families) -> None:
        """Count again where a branch has led to an attractor that no start had reached."""
        cycles = [cycle.state for cycle, _ in stable_cycles(families, known.value)]
        states = known.stable_states()
        if len(cycles) > found.count("cycle") or len(states) > found.count("equilibrium"):
            again = census(self._curves, found.values, [found], [*cycles, *states])
            self._taken = [(place, again if old is found else old) for place, old in self._taken]

    def _finds_a_curve(self, part: "Polygon") -> bool:
        count = len(self._curves)
        while len(self._curves) == count and (pair := self._dissent(part)):
            if len(self._searched) >= _MOST_SEARCHES or self._survey.budget.is_spent:
                break
            self._search(*pair)
        return len(self._curves) > count

    def _settled_parts(self) -> list["Polygon"]:
        """They are cut again whenever a search has found a curve."""
        while True:
            found = parts([self._box.encode(each.line) for each in self._curves.drawn()])
            for done, part in enumerate(found):
                self._survey.report(done / len(found), "Regions")
                if self._finds_a_curve(part):
                    break
            else:
                return found

    def _admit(self, part: "Polygon", own: Census) -> None:
        """Where chaos or a torus sets in, no curve is owed."""
        for _, found in self._within(part):
            self._survey.gaps.extend(
                gap for gap in found.gaps if found is own or not found.is_regular()
            )
            if found.differs(own) and found.is_regular() and own.is_regular():
                place = np.append(np.nan * self._survey.scale, found.values)
                self._survey.admit(GapKind.REGION, place, _DIFFERENT)

    def _region(self, number: int, part: "Polygon") -> Region:
        survey, centre = self._survey, middle(part)
        values, found = self._box.decode(centre), self._census(centre)
        params = dict(survey.model.params) | dict(zip(survey.free, values))
        rings = [self._box.decode(np.array(r.coords)) for r in (part.exterior, *part.interiors)]
        if found is None:
            survey.admit(GapKind.BUDGET, np.append(np.nan * survey.scale, values), _UNEXAMINED)
            return Region(number, params, survey.free, None, None, NOT_EXAMINED, [], rings)
        self._admit(part, found)
        kinds = [{each.kind for each in other.attractors} for _, other in self._within(part)]
        irregular = bool(set().union(*kinds) & {"chaos", "torus"})
        mixed = irregular and any(own != kinds[0] for own in kinds)
        mixed = mixed or any(o.differs(found) and not o.is_regular() for _, o in self._within(part))
        label = found.label + " (in part)" * mixed
        cycles = found.count("cycle") if self._curves.wants_check else None
        counts = found.count("equilibrium"), cycles
        return Region(number, params, survey.free, *counts, label, found.attractors, rings)

    def found(self) -> list[Region]:
        return [self._region(*each) for each in enumerate(self._settled_parts(), 1)]
