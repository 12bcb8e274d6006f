"""Advice is written for Python. In the command it names the flags instead."""

import re

_WORDINGS = {
    r"stiff=True": "--stiff",
    r"a period= if": "--forcing-period if",
    r"cycles=False": "--no-cycles",
    r"\bmax_(steps?|seconds)\b": r"--max-\1",
    r"(?<=Raise )doublings": "--doublings",
    r"`(intervals|reach)`": r"--\1",
    r"the model bounds or an initial state": "--bounds, or a model with an initial state",
    r"the model bounds": "--bounds",
    r"(?<=[Gg]ive )a guess|(?<=try )a closer guess|(?<=Try )another guess": r"\g<0> with --guess",
    r"lyapunov_exponents and local_maxima tell": "`dynax scan --kind maxima` tells",
}


def with_flags(text: str) -> str:
    for pattern, wording in _WORDINGS.items():
        text = re.sub(pattern, wording, text)
    text = re.sub(r"ignore=\[(.*?)\]", lambda m: "--ignore " + re.sub("[' ]", "", m[1]), text)
    return re.sub(
        r"the model angles=\((.*?),?\)", lambda m: "--angles " + re.sub("[' ]", "", m[1]), text
    )
