"""Redo the paper's experiments, and write the figures of doc/paper.rst."""

import argparse
import json
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import rst_table
from benchmarks.paper.experiments import CONVEX, GAP, STRONGLY_CONVEX, Instance, run_trial

FIGURES = Path(__file__).parents[2] / "doc" / "figures"
NAMES = {
    "sock": "SoCK",
    "gock": "GoCK",
    "vrsc_pg": "VRSC-PG",
    "c_saga": "C-SAGA",
    "gc_saga": "GC-SAGA",
    "agd": "AGD",
    "auto": "automatic",
    "nock_theory": "NoCK, theory",
    "scvrg_theory": "SCVRG, theory",
    "nock_heuristic": "NoCK, heuristic",
    "scvrg_heuristic": "SCVRG, heuristic",
}
Trials = dict[Instance, list[dict[str, np.ndarray]]]


def calls_to_gap(trials: list[dict[str, np.ndarray]], method: str) -> float | None:
    """Return the median oracle calls per row, or None if the median run fell short."""
    calls = np.median([t[method][-1, 0] if t[method][-1, 2] <= GAP else np.inf for t in trials])
    return round(float(calls), 1) if np.isfinite(calls) else None


def table(results: Trials) -> str:
    def cell(trials: list[dict[str, np.ndarray]], method: str) -> str:
        calls = calls_to_gap(trials, method)
        return f"{calls:.0f}" if calls else f"({np.median([t[method][-1, 2] for t in trials]):.0e})"

    methods = list(next(iter(results.values()))[0])
    rows = [[f"{i.n:,}", f"{i.v}", *(cell(t, m) for m in methods)] for i, t in results.items()]
    return rst_table(["n", "v", *(NAMES[method] for method in methods)], rows)


def plot(results: Trials, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.2 * len(results), 6), layout="constrained")
    axes = figure.subplots(2, len(results), sharey=True, squeeze=False)
    for column, (instance, trials) in zip(axes.T, results.items(), strict=True):
        column[0].set_title(f"n = {instance.n:,}, v = {instance.v}")
        for index, (ax, label) in enumerate(
            zip(column, ["oracle calls / n", "seconds"], strict=True)
        ):
            for number, curves in enumerate(trials):
                for colour, (method, curve) in enumerate(curves.items()):
                    name = NAMES[method] if number == 0 else None
                    ax.semilogy(curve[:, index], curve[:, 2], f"C{colour}", lw=1, label=name)
            ax.set(xlabel=label, ylim=(GAP, 3))
    for ax in axes[:, 0]:
        ax.set_ylabel("relative gap")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one trial of the first instance")
    parser.add_argument("--json", action="store_true", help="print only the oracle calls, as JSON")
    parser.add_argument("--jobs", type=int, default=-1, help="trials at a time; each needs 1.5 GB")
    arguments = parser.parse_args()
    if arguments.json and not arguments.quick:
        parser.error("--json goes with --quick")

    if arguments.quick:
        trials = [run_trial(STRONGLY_CONVEX[0], 0)]
        calls = {method: calls_to_gap(trials, method) for method in trials[0]}
        summary = table({STRONGLY_CONVEX[0]: trials})
        print(json.dumps({"oracles_per_n": calls}) if arguments.json else summary)
        return
    with Parallel(arguments.jobs) as parallel:
        for name, instances in (
            ("paper-strongly-convex", STRONGLY_CONVEX),
            ("paper-convex", CONVEX),
        ):
            results = {
                i: parallel(delayed(run_trial)(i, seed) for seed in range(4)) for i in instances
            }
            print(name, table(results), sep="\n", flush=True)
            (FIGURES / f"{name}.txt").write_text(table(results))
            plot(results, FIGURES / f"{name}.png")


if __name__ == "__main__":
    main()
