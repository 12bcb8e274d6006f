"""Wall-clock timing, and fresh processes for first calls and peak memory."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def fastest(call, repeats=7):
    return min(timed(call)[0] for _ in range(repeats))


def peak_megabytes():
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(call, share=1.0):
    """Print what `compare` reads. `call` does this share of the job, and answers."""
    first, answers = timed(call)
    warm = fastest(call, repeats=2 if timed(call)[0] > 1 else 9)
    figures = {"first": first, "warm": warm / share, "peak": peak_megabytes()}
    print(json.dumps(figures | {"answers": [float(answer) for answer in answers]}))


@contextlib.contextmanager
def code_of(commit):
    """A folder with the dynax of a commit, or None for no commit. Both are byte-compiled."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "dynax"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", ROOT / "dynax", folder])
        yield commit and folder


def run(code, arguments, cache=None, **options):
    """Python in a fresh process with the dynax of this folder, by default with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        own = {"PYTHONPATH": str(code), "DYNAX_CACHE_DIR": cache or folder}
        own = os.environ | own | {"JAX_COMPILATION_CACHE_DIR": ""}
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, env=own, cwd=folder, capture_output=True, text=True, **options
        )


def compare(script, case, contenders, tolerance, earlier):
    """Time the case for dynax and then for each peer, and check that the answers agree."""
    print(f"{case}:")
    results = {}
    for name in ("dynax", *["earlier"] * bool(earlier), *contenders):
        code, contender = (earlier, "dynax") if name == "earlier" else (ROOT, name)
        done = run(code, [Path(script).resolve(), "--measure", case, contender], timeout=1800)
        assert not done.returncode, done.stderr
        results[name] = own = json.loads(done.stdout.splitlines()[-1])
        pairs = zip(own["answers"], results["dynax"]["answers"], strict=True)
        assert all(abs(a - b) <= tolerance * (1 + abs(b)) for a, b in pairs), f"{name} disagrees"
        first, warm = (own[key] / results["dynax"][key] for key in ("first", "warm"))
        times = f"first {own['first']:6.2f} s ({first:5.2f} ×)  warm {own['warm'] * 1e3:9.1f} ms"
        print(f"  {name:8} {times} ({warm:7.2f} ×)  peak {own['peak']:5.0f} MB", flush=True)
