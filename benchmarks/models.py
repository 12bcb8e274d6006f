"""Models as text, which dynax and AUTO-07p both take."""

from typing import NamedTuple


class Case(NamedTuple):
    equations: dict
    params: dict
    start: list  # an equilibrium at these parameters
    ranges: dict
    bounds: dict | None = None
    auto: dict | None = None  # AUTO's mesh, longest step and stop along the cycles


CASES = {
    "rosenzweig_macarthur": Case(
        {"x": "x*(1 - x - y/(x + b))", "y": "y*(-1 + a*x/(x + b))"},
        {"a": 2.0, "b": 0.5},
        [0.5, 0.5],
        {"a": (2, 6)},
        {"x": (0, 2), "y": (0, 2)},
        {"NTST": 40, "DSMAX": 0.1, "UZSTOP": {1: 6.0}},
    ),
    "morris_lecar": Case(
        {
            "V": "(I - 2*(V + 60) - 8*w*(V + 84) - 2*(1 + tanh((V + 1.2)/18))*(V - 120))/20",
            "w": "phi*((1 + tanh((V - 12)/17.4))/2 - w)*cosh((V - 12)/34.8)",
        },
        {"I": 0.0, "phi": 0.23},
        [-59.4739978667887, 0.000270382624912952],
        {"I": (-30, 150)},
        auto={"NTST": 100, "DSMAX": 1.0, "UZSTOP": {11: 200.0}},
    ),
    "hodgkin_huxley": Case(
        {
            "V": "I - gNa*m**3*h*(V - 50) - 36*n**4*(V + 77) - 0.3*(V + 54.387)",
            "m": "0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m",
            "h": "0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))",
            "n": "0.01*(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125*exp(-(V + 65)/80)*n",
        },
        {"I": 0.0, "gNa": 120.0},
        [-64.9963793311921, 0.0529550868130081, 0.595994124739864, 0.317732399760866],
        {"I": (0, 200)},
        # AUTO does not stop at the second Hopf point, but turns there and runs back.
        auto={"NTST": 100, "DSMAX": 0.2, "UZSTOP": {1: 154.5}},
    ),
    "bazykin": Case(
        {"x": "x - x*y/(1 + alpha*x) - eps*x**2", "y": "-y + x*y/(1 + alpha*x) - delta*y**2"},
        {"alpha": 0.3, "delta": 0.01, "eps": 0.01},
        [1.4576529569787, 1.41634510109486],
        {"alpha": (0, 1), "delta": (0, 3)},
    ),
}
