"""What an orbit can settle on."""

from enum import IntEnum


class Attractor(IntEnum):
    UNDECIDED = 0
    EQUILIBRIUM = 1
    CYCLE = 2
    QUASI_PERIODIC = 3
    CHAOS = 4
    UNBOUNDED = 5
