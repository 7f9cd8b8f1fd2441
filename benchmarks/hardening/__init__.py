"""A seeded sweep of nasty problems over every estimator, each judged by another solver.

A fit must reach the optimum, or a point that SciPy cannot improve where the problem is not
convex; or it must warn, or refuse with a ``ValueError``. A third of the estimators' problems come
from real tables, two fifths are fitted from a hostile warm start, and a quarter are fitted again
with the data in another form. Some 2,400 are those of `flags`, on raw and sparse columns.
"""

import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from benchmarks.hardening import flags
from benchmarks.hardening.class_caps import class_caps
from benchmarks.hardening.invariance import fit_again
from benchmarks.hardening.linear import capped, classification, fair, regression
from benchmarks.hardening.portfolios import portfolio
from benchmarks.hardening.problems import Problem
from benchmarks.hardening.promises import precision, quantile
from benchmarks.hardening.verdicts import Verdict
from benchmarks.harness import rst_table
from tests.support.raw_problems import raw_columns

OUTCOMES = ["optimal", "behind", "warned", "refused", "unchecked", "wrong"]
KINDS = [regression, classification, portfolio, regression, capped, fair]
SEEDS = range(13_600)
CLASS_CAP_SEEDS = SEEDS[10_000:10_600]  # the seeds below take the `KINDS` in turn
RAW_COLUMN_SEEDS = SEEDS[10_600:13_000]
PROMISE_SEEDS = SEEDS[13_000:]
FITTED_AGAIN = 0.25


def _kind(seed: int) -> Callable[[Problem], str]:
    if seed in PROMISE_SEEDS:
        return precision if seed % 3 == 1 else quantile
    return class_caps if seed in CLASS_CAP_SEEDS else KINDS[seed % len(KINDS)]


def _solve_and_judge(seed: int, real: bool) -> str:
    problem, rng = Problem(seed, real), np.random.default_rng([seed, 3])
    outcome = _kind(seed)(problem)
    if outcome == "optimal" and problem.call and rng.random() < FITTED_AGAIN:
        fit_again(problem.call, rng)
    return outcome


def attempt(seed: int) -> tuple[str, str, str]:
    """Return the kind of problem, the outcome, and the message of a warning or a refusal."""
    if seed in RAW_COLUMN_SEEDS:
        return flags.attempt(seed - RAW_COLUMN_SEEDS.start)
    turn, position = divmod(seed, len(KINDS))
    real, is_minimize = (
        turn % 3 == 2,
        position == 0 and turn % 2 == 1 and seed < CLASS_CAP_SEEDS.start,
    )
    name = "minimize" if is_minimize else _kind(seed).__name__ + ", real" * real
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            return name, raw_columns(seed) if is_minimize else _solve_and_judge(seed, real), ""
        except ConvergenceWarning as warning:
            return name, "warned", str(warning)
        except Verdict as verdict:
            return name, *verdict.args
        except ValueError as error:  # a portfolio's refusals have been judged already
            return name, "refused" if "undefined" in str(error) else "wrong", str(error)
        except Exception as error:
            return name, "wrong", repr(error)


def sweep(seeds: range, n_jobs: int = -1) -> Counter[tuple[str, str]]:
    """Count the outcomes of each kind of problem, and print each failure as it comes."""
    results = Parallel(n_jobs, return_as="generator")(delayed(attempt)(seed) for seed in seeds)
    counts: Counter[tuple[str, str]] = Counter()
    for seed, (kind, outcome, message) in zip(seeds, results, strict=True):
        counts[kind, outcome] += 1
        if outcome not in ("optimal", "refused"):
            print(f"seed {seed}, {kind}: {outcome}. {message}", flush=True)
    return counts


def table(counts: Counter[tuple[str, str]]) -> str:
    kinds = sorted({kind for kind, _ in counts})
    rows = [[kind, *(str(counts[kind, outcome]) for outcome in OUTCOMES)] for kind in kinds]
    return rst_table(["problem", *OUTCOMES], rows)


def run() -> dict[str, str]:
    return {"hardening": table(sweep(SEEDS))}
