"""How far is a lake from turning turbid, what moves that point most, and how to move it away?"""

import sys
from pathlib import Path

import dynax

lake = dynax.Model.from_equations(
    {"P": "load - flush*P + recycle*P**8/(half**8 + P**8)"},
    params={"load": 0.3, "flush": 0.7, "recycle": 1.0, "half": 1.0},
    bounds={"P": (0, 4)},
    initial=[0.4],
)
margin = dynax.nearest_bifurcation(lake, ("load", "flush", "recycle", "half"))
print(margin)

tipping = dynax.find_fold(lake, "load", [0.7])
ranking = dynax.sensitivity(lake, tipping)
print(ranking)
ranking.plot().figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "resilience.png", dpi=80)

plan = dynax.optimize(
    lake, ("flush", "recycle"), lambda _, fold: [fold["load"] - 0.55], tipping, positive=True
)
print(plan)
