"""Tune the risk aversion on a raw table, and compare the held-out losses with Ridge's."""

import time

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, train_test_split

from benchmarks.harness import rst_table
from benchmarks.tables import regression_table
from sklearn_compose import MeanVarianceRegressor
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import risk_path


def main() -> None:
    X, y = regression_table("flights")
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    print(f"Arrival delays of {len(X):,} flights, from {X.shape[1]} unscaled columns.")

    model = MeanVarianceRegressor(random_state=0)
    for note in ("the first fit ever compiles its kernels", "again"):
        started = time.perf_counter()
        model.fit(X_train, y_train)
        print(f"Fitted in {model.n_iter_} epochs, {time.perf_counter() - started:.2f} s ({note}).")

    grid = risk_path(model, X_train, y_train, n_points=6).risk_aversions
    scorer = make_risk_scorer("variance", risk_aversion=0.01)
    search = GridSearchCV(model, {"risk_aversion": grid}, scoring=scorer, cv=3)
    chosen = search.fit(X_train, y_train).best_params_["risk_aversion"]
    print("Searched risk_aversion in", ", ".join(f"{value:.2g}" for value in grid))

    rows = []
    models = {"Ridge": Ridge().fit(X_train, y_train), f"risk_aversion={chosen:.2g}": search}
    for name, fitted in models.items():
        losses = np.square(fitted.predict(X_test) - y_test.to_numpy()) / 2
        figures = [losses.mean(), losses.std(), np.quantile(losses, 0.99)]
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    print("\nHeld-out loss, r^2 / 2 in square minutes:")
    print(rst_table(["model", "mean", "standard deviation", "99th percentile"], rows))


if __name__ == "__main__":
    main()
