"""Measure the figures of doc/benchmarks.rst again: ``python -m benchmarks [section ...]``."""

import argparse
import importlib
from pathlib import Path

SECTIONS = [
    "regression",
    "many_classes",
    "text",
    "passes",
    "search",
    "choice",
    "constrained",
    "class_caps",
    "promises",
    "fairness",
    "groups",
    "trading",
    "risks",
    "scaling",
    "trials",
    "rivals",
    "compositions",
    "quality",
    "hardening",
]
FIGURES = Path(__file__).parents[1] / "doc" / "figures"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for section in sections:
        for name, table in importlib.import_module(f"benchmarks.{section}").run().items():
            print(name, table, sep="\n", flush=True)
            (FIGURES / f"{name}.txt").write_text(table)


if __name__ == "__main__":
    main()
