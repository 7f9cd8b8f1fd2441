"""The throughput of run_trials on two cores against one."""

from functools import partial

from joblib import parallel_config
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, race, ratio, rst_table
from sklearn_compose import MeanVarianceRegressor
from sklearn_compose.model_selection import run_trials
from tests.support.tables import regression_table


def run() -> dict[str, str]:
    X, y = regression_table("diamonds")
    estimators = {"ridge": Ridge(), "mean-variance": MeanVarianceRegressor(1e-6)}
    trials = partial(run_trials, estimators, X.to_numpy(), y.to_numpy(), n_trials=40)
    with threadpool_limits(1), parallel_config("loky", inner_max_num_threads=1):
        trials(n_jobs=2)  # starts the workers
        seconds, _ = race(5, 20, one=partial(trials, n_jobs=1), two=partial(trials, n_jobs=2))
    row = [*map(duration, seconds.values()), ratio(seconds["one"] / seconds["two"])]
    return {"trials": rst_table(["one job", "two jobs", "throughput"], [row])}
