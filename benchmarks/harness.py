"""Timing and printing."""

import time
from collections.abc import Callable, Sequence
from typing import Any


def timed(run: Callable[[], Any], budget: float = 3.0, repeats: int = 7) -> tuple[float, Any]:
    """Return the median seconds of ``run`` and its last result, repeating within a budget."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < budget:
        time.sleep(0.1)  # lets the BLAS threads of the run before stop spinning
        started = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - started)
    return sorted(seconds)[len(seconds) // 2], result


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
