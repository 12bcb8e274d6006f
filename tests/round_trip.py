"""A diagram must come back from a file exactly as it was."""

import dataclasses
import tempfile
from pathlib import Path

from numpy.testing import assert_array_equal

import dynax
from dynax.diagrams.regions import Attractor


def _assert_same(one, other):
    if dataclasses.is_dataclass(one):
        assert type(one) is type(other)
        one, other = vars(one), vars(other)
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        one, other = [*one.values()], [other[name] for name in one]
    if isinstance(one, list | Attractor):
        for pair in zip(one, other, strict=True):
            _assert_same(*pair)
    else:
        assert_array_equal(one, other)


def reloaded(diagram):
    with tempfile.TemporaryDirectory() as folder:
        diagram.save(Path(folder) / "diagram.nc")
        again = dynax.load(Path(folder) / "diagram.nc")
    _assert_same(diagram, again)
    assert len(again.to_dataframe("points")) == len(diagram.points)
    return again
