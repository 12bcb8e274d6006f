"""Wall-clock timing, and fresh processes for first calls and peak memory."""

import json
import resource
import subprocess
import sys
import time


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
    """Print what `in_fresh_process` reads. `call` does this share of the job, and answers."""
    first, answers = timed(call)
    warm = fastest(call, repeats=2 if timed(call)[0] > 1 else 9)
    figures = {"first": first, "warm": warm / share, "peak": peak_megabytes()}
    print(json.dumps(figures | {"answers": [float(answer) for answer in answers]}))


def in_fresh_process(script, *arguments):
    command = [sys.executable, script, *arguments]
    return json.loads(subprocess.check_output(command, text=True, timeout=1800).splitlines()[-1])


def compare(script, case, contenders, tolerance):
    """Time the case for dynax and then for each peer, and check that the answers agree."""
    print(f"{case}:")
    results = {}
    for name in ("dynax", *contenders):
        results[name] = own = in_fresh_process(script, case, name)
        pairs = zip(own["answers"], results["dynax"]["answers"], strict=True)
        assert all(abs(a - b) <= tolerance * (1 + abs(b)) for a, b in pairs), f"{name} disagrees"
        times = f"first {own['first']:6.2f} s  warm {own['warm'] * 1e3:9.1f} ms"
        ratio = own["warm"] / results["dynax"]["warm"]
        print(f"  {name:8} {times}  {ratio:7.2f} × dynax  peak {own['peak']:5.0f} MB", flush=True)
