"""Measure the figures of doc/benchmarks.rst again: ``python -m benchmarks [section ...]``."""

import argparse
import importlib
import time
from pathlib import Path

SECTIONS = [
    "choice",
    "quality",
    "groups",
    "regression",
    "risks",
    "costs",
    "lasso",
    "many_classes",
    "text",
    "epochs",
    "search",
    "portfolios",
    "constrained",
    "fairness",
    "class_caps",
    "promises",
    "scaling",
    "compositions",
]
#: The sweep takes most of an hour by itself, so it runs only by name.
OTHERS = ["hardening"]
FIGURES = Path(__file__).parents[1] / "doc" / "figures"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - {*SECTIONS, *OTHERS}:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for section in sections:
        started = time.perf_counter()
        for name, table in importlib.import_module(f"benchmarks.{section}").run().items():
            print(name, table, sep="\n", flush=True)
            (FIGURES / f"{name}.txt").write_text(table)
        print(f"{section} took {time.perf_counter() - started:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
