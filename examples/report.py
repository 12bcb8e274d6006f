"""What the examples share: a table of results, and a sheet of figures."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np


class Report(dict):
    """Computed values by label, each printed beside what the paper gives."""

    def __init__(self):
        print("| Quantity | Published | Computed |\n| --- | --- | --- |")

    def add(self, label, computed, published=None):
        self[label] = computed
        print(f"| {label} | {_text(published)} | {_text(computed)} |")

    def sheet(self, rows, columns):
        self.figure, axes = plt.subplots(
            rows, columns, figsize=(6.6 * columns, 3.7 * rows), layout="constrained"
        )
        return iter(axes.ravel())

    def save(self, script):
        save(self.figure, script)


def save(figure, script):
    """Into the folder named on the command line, or else the current one."""
    folder = Path(sys.argv[1] if sys.argv[1:] else ".")
    figure.savefig(folder / Path(script).with_suffix(".png").name, dpi=80)


def _text(value):
    if value is None or isinstance(value, str):
        return value or "–"
    parts = [z.item() for z in np.ravel(value) if np.imag(z) >= 0]
    return ", ".join(map(_number, parts))


def _number(z):
    if isinstance(z, bool):
        return "yes" if z else "no"
    real = z.real if abs(z.real) > 1e-12 * abs(z.imag) else 0
    text = f"{real + 0:.10g}" + (f" ± {z.imag:.10g}i" if z.imag else "")
    return "±" + text[4:] if text.startswith("0 ±") else text
