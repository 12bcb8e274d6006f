"""Seasons lock a predator-prey cycle to whole numbers of years, in tongues."""

import numpy as np
from report import Report

import dynax

model, report = dynax.catalog.seasonal_rosenzweig_macarthur(), Report()
own = float(dynax.find_cycle(dynax.catalog.rosenzweig_macarthur(a=3.5)).period)
report.add("period without seasons", own)
sheet = report.sheet(2, 2)

grid = {"T": np.linspace(2, 11, 140), "eps": np.linspace(0.01, 0.6, 50)}
dynax.plot_map(dynax.attractor_map(model, grid), ax=next(sheet))

locked = dynax.find_cycle(model.with_params(T=own / 2))
report.add("seasons in one cycle, at T = half that period", float(locked.period / locked["T"]))
found = dynax.diagram(model, {"T": (3.8, 5.4)})
for point in found.points:
    report.add(f"{point.kind} at T = {point['T']:.4f}: period", float(point.period))
found.plot("x", ax=next(sheet))

locked.plot(ax=next(sheet))
dynax.stroboscopic(model.with_params(T=3.8)).plot(ax=next(sheet))
report.save(__file__)
