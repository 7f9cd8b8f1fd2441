"""Sweep a range of seeds. The exit status is 1 if any result is wrong."""

import argparse

from benchmarks.hardening import SEEDS, sweep, table


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.hardening", description=__doc__)
    parser.add_argument("start", type=int, nargs="?", default=SEEDS.start, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", default=SEEDS.stop, help="one past the last")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    options = parser.parse_args(arguments)
    counts = sweep(range(options.start, options.stop), options.jobs)
    print(table(counts))
    return int(any(outcome == "wrong" for _, outcome in counts))


if __name__ == "__main__":
    raise SystemExit(main())
