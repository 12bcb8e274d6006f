"""Build and run a model with Debian's auto-07p (apt install auto-07p gfortran)."""

import re
import shutil
import subprocess
from pathlib import Path

OBJECTS = sorted(Path("/usr/lib/auto-07p/lib").glob("*.o"))
DEFAULTS = {
    **{"IPS": 1, "IRS": 0, "ILP": 1, "ICP": [1], "NTST": 50, "NCOL": 4, "IAD": 3, "ISP": 2},
    **{"ISW": 1, "NMX": 5000, "NPR": 5000, "MXBF": 0, "IID": 0, "JAC": 0, "IADS": 1},
    **{"EPSL": 1e-8, "EPSU": 1e-8, "EPSS": 1e-6, "DSMIN": 1e-8},
}


def is_installed():
    return bool(OBJECTS and shutil.which("gfortran"))


def cycles_from(label):
    """The constants that follow the cycles from the Hopf point with this label."""
    return {"IPS": 2, "IRS": label, "ICP": [1, 11], "DS": 0.01, "NMX": 20000, "NPR": 20000}


class Program:
    """The model as an executable in `folder`, with `parameter` as PAR(1) and `second` as PAR(2)."""

    def __init__(self, folder, equations, params, parameter, start, second=None):
        self.folder, self.size = Path(folder), len(equations)
        names = {name: f"({value!r})" for name, value in params.items()} | {parameter: "PAR(1)"}
        names |= {second: "PAR(2)"}
        names |= {name: f"U({k})" for k, name in enumerate(equations, 1)}

        def fortran(text):
            text = re.sub(r"[A-Za-z]\w*", lambda match: names.get(match[0], match[0]), text)
            return re.sub(r"\d+\.\d+", r"\g<0>d0", text)

        rates = "\n".join(f"F({k})={fortran(text)}" for k, text in enumerate(equations.values(), 1))
        state = "\n".join(f"U({k})={value:.17f}d0" for k, value in enumerate(start, 1))
        unused = "".join(f"SUBROUTINE {name}\nEND\n" for name in ("BCND", "ICND", "FOPT", "PVLS"))
        (self.folder / "model.f90").write_text(
            "SUBROUTINE FUNC(N,U,ICP,PAR,IJAC,F,DFDU,DFDP)\n"
            f"DOUBLE PRECISION U(N),PAR(*),F(N),DFDU(*),DFDP(*)\n{rates}\nEND\n"
            "SUBROUTINE STPNT(N,U,PAR,T)\nDOUBLE PRECISION U(N),PAR(*),T\n"
            f"PAR(1)={params[parameter]:.17f}d0\n"
            f"PAR(2)={params.get(second, 0):.17f}d0\n{state}\nEND\n{unused}"
        )
        command = ["gfortran", "-O2", "-fopenmp", "-ffree-line-length-none", "model.f90", *OBJECTS]
        subprocess.run([*command, "-o", "model"], cwd=self.folder, check=True)

    def run(self, **constants):
        """The labelled points, as (type, the numbers in its row of the table)."""
        constants = DEFAULTS | {"NDIM": self.size} | constants
        (self.folder / "fort.2").write_text("".join(f"{k}={v}\n" for k, v in constants.items()))
        printed = subprocess.check_output(
            "./model", cwd=self.folder, text=True, stderr=subprocess.DEVNULL
        )
        rows = re.findall(r"^\s*-?\d+\s+-?\d+\s+([A-Z]{2})\s+\d+\s+(.*)$", printed, re.MULTILINE)
        assert rows and all(kind != "MX" for kind, _ in rows), printed
        return [(kind, [float(value) for value in row.split()]) for kind, row in rows]

    def keep_solutions(self):
        """Let the next runs restart from the labels of the last one."""
        shutil.copy(self.folder / "fort.8", self.folder / "fort.3")
