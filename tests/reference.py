"""Standard models with special points from AUTO-07p 0.9.2, polished in higher precision."""

import json
from pathlib import Path

import numpy as np

import dynax

CASES = json.loads((Path(__file__).parent / "data" / "reference_points.json").read_text())


def model(name, bounds=None):
    case = CASES[name]
    return dynax.Model.from_equations(case["equations"], case["parameters"], bounds, case["start"])


def points(name, kinds):
    return [point for point in CASES[name]["points"] if point["kind"] in kinds]


def assert_same_points(found, expected):
    assert sorted(point.kind for point in found) == sorted(point["kind"] for point in expected)
    for point in expected:
        values = point["parameters"] | point["state"]
        assert any(
            np.allclose([other[name] for name in values], list(values.values()), 1e-10, 1e-13)
            for other in found
            if other.kind == point["kind"]
        ), point


# Points on curves in two parameters, from AUTO-07p and from shooting with SciPy, good to 1e-8.
PLANES = json.loads((Path(__file__).parent / "data" / "reference_curves.json").read_text())


def plane_model(name, **params):
    case = PLANES[name]
    bounds = dict.fromkeys(case["non_negative"], (0, np.inf)) or None
    model = dynax.Model.from_equations(case["equations"], case["parameters"], bounds, case["start"])
    return model.with_params(**params)


def assert_finds_curve(find, name, index, guess):
    """Each point is the guess for the next."""
    curve = PLANES[name]["curves"][index]
    for values in curve["points"]:
        params = dict(zip(PLANES[name]["box"], values))
        exact = params.pop(curve["solved_for"])
        guess = find(plane_model(name, **params), curve["solved_for"], guess)
        np.testing.assert_allclose(guess[curve["solved_for"]], exact, rtol=1e-8)


# Maps, forced models and delay equations: closed forms, 40-digit Newton, AUTO-07p and collocation.
KINDS = json.loads((Path(__file__).parent / "data" / "reference_kinds.json").read_text())


def of_kind(name):
    case = KINDS[name]
    given = case["equations"], case["parameters"], None, case["start"]
    return dynax.Model.from_equations(*given, **case["options"])


def assert_has_listed_points(name, found):
    """Those with as many parameters as the diagram has."""
    listed = [p for p in KINDS[name]["points"] if p["kind"] not in ("equilibrium", "cycle")]
    listed = [point for point in listed if len(point["parameters"]) == len(found.ranges)]
    assert listed and not any(gap.is_failure for gap in found.gaps)
    for point in listed:
        own, *_ = (
            other
            for other in found.points
            if other.kind == point["kind"]
            if all(
                np.isclose(other[k], v, point["rtol"], 0) for k, v in point["parameters"].items()
            )
        )
        np.testing.assert_allclose(own.period, point["period"], point["rtol"])
        for coefficient in {"l1", "cubic"} & point.keys():
            np.testing.assert_allclose(getattr(own, coefficient), point[coefficient], 1e-8)
