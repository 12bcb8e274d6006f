"""The kinds of result and of branch. Each equals its own text, which saved files hold."""

from enum import StrEnum, auto


class Label(StrEnum):
    """A name from a fixed list, which prints as the plain text that it equals."""

    __repr__ = str.__repr__


class Kind(Label):
    EQUILIBRIUM = auto()
    TRAJECTORY = auto()
    CYCLE = auto()
    FOLD = auto()
    BRANCH_POINT = auto()
    HOPF = auto()
    CUSP = auto()
    BOGDANOV_TAKENS = auto()
    BAUTIN = auto()
    ZERO_HOPF = auto()
    DOUBLE_HOPF = auto()
    CYCLE_FOLD = auto()
    CYCLE_BRANCH_POINT = auto()
    PERIOD_DOUBLING = auto()
    TORUS = auto()
    HOMOCLINIC = auto()
    HETEROCLINIC = auto()
    SADDLE_NODE_CYCLE = auto()
    NEUTRAL_SADDLE = auto()
    SADDLE_TO_FOCUS = auto()
    CYCLE_CUSP = auto()
    GENERALISED_DOUBLING = auto()
    CHENCINER = auto()
    RESONANCE_1_1 = auto()
    RESONANCE_1_2 = auto()
    RESONANCE_1_3 = auto()
    RESONANCE_1_4 = auto()
    PHASE_RESPONSE = auto()
    BIFURCATION = auto()  # of no kind yet: the result of a search that found none
