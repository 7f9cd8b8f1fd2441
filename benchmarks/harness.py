"""Timing and printing."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

from numba.core import event


def race(
    rounds: int = 7, budget: float = 6.0, pause: float = 0.1, **runs: Callable[[], Any]
) -> tuple[dict[str, float], dict[str, Any]]:
    """Return each run's median seconds and last result.

    The runs take turns, so that a busy machine slows them alike. One that has used
    ``budget`` seconds is not repeated. The pause lets idle BLAS threads stop spinning.
    """
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(rounds):
        for name, run in runs.items():
            if sum(seconds[name]) < budget:
                time.sleep(pause)
                elapsed, results[name] = _timed(run)
                seconds[name].append(elapsed)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """Return a run's seconds and result. One that compiled a kernel is run again."""
    while True:
        with event.install_recorder("numba:compile") as compiled:
            started = time.perf_counter()
            result = run()
            elapsed = time.perf_counter() - started
        if not compiled.buffer:
            return elapsed, result


def warmed(run: Callable[[], Any], times: int = 3) -> Callable[[], Any]:
    """Repeat a run until the process has the kernels that repeated fits would earn."""
    for _ in range(times):
        run()
    return run


def timed_within(limit: float, run: Callable[[], Any]) -> tuple[float, Any]:
    """Time one run in a child process. If it is stopped at the limit or dies, return None."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report() -> None:
        seconds, results = race(rounds=1, run=run)
        sender.send((seconds["run"], results["run"]))

    child = context.Process(target=report)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else (limit, None)
    except EOFError:
        return math.nan, None
    finally:
        child.kill()
        child.join()


def versus(ours: float, theirs: float, finished: bool = True) -> str:
    """Format how many times faster we are than a peer, which may have been stopped."""
    if math.isnan(theirs):
        return "peer failed"
    return ("" if finished else "over ") + ratio(theirs / ours)


def duration(seconds: float) -> str:
    """Format a time with three digits."""
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(value: float) -> str:
    """Format a ratio with two or three digits."""
    return f"{value:,.0f}x" if value >= 9.95 else f"{value:.2g}x" if value < 1 else f"{value:.1f}x"


def rst_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format a reStructuredText table."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [rule, header, rule, *rows, rule]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines) + "\n"
