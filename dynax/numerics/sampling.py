"""Random points that cover a box evenly."""

import numpy as np


def latin_hypercube(random: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Rows in the unit cube; of n rows, one falls in each n-th of every axis."""
    return (np.argsort(random.random(shape), axis=0) + random.random(shape)) / shape[0]
