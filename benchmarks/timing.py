"""Wall-clock timing for the benchmarks."""

import time


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def fastest(call, repeats=7):
    return min(timed(call)[0] for _ in range(repeats))
