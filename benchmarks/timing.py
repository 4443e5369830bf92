"""What the benchmarks share: the sums of the tests, one thread for every library, and a fair stopwatch."""

import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import dense_sums
import forests
import sums

__all__ = ["dense_sums", "forests", "race", "sums", "table_row"]

threadpool_limits(1)


def race(*contenders, seconds=1.5):
    """Each function's best time and its result. They take turns, for at least three rounds."""
    best, results = [float("inf")] * len(contenders), [None] * len(contenders)
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < 3 or time.perf_counter() < deadline:
        for k, contender in enumerate(contenders):
            start = time.perf_counter()
            results[k] = contender()
            best[k] = min(best[k], time.perf_counter() - start)
        rounds += 1
    return best, results


def table_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
