"""Tune the risk aversion on a raw table, and compare the held-out losses with RidgeCV's."""

import time

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import train_test_split

from benchmarks.harness import rst_table
from sklearn_compose import MeanVarianceRegressor
from sklearn_compose.model_selection import RiskAversionCV
from tests.support.tables import regression_table


def main() -> None:
    X, y = regression_table("flights")
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    print(f"Arrival delays of {len(X):,} flights, from {X.shape[1]} unscaled columns.")

    models = {
        "RidgeCV": RidgeCV(),
        'risk_aversion="auto"': MeanVarianceRegressor("auto", random_state=0),
        "RiskAversionCV": RiskAversionCV(MeanVarianceRegressor(random_state=0)),
    }
    rows = []
    for name, model in models.items():
        started = time.perf_counter()
        model.fit(X_train, y_train)
        print(f"{name}: fitted in {time.perf_counter() - started:.1f} s.")
        losses = np.sort(np.square(model.predict(X_test) - y_test.to_numpy()) / 2)
        figures = [losses.mean(), *(losses[-len(losses) // k :].mean() for k in (10, 100))]
        rows.append([name, *(f"{figure:.1f}" for figure in figures)])
    print("The search chose", models["RiskAversionCV"].best_params_)
    print("\nHeld-out loss, r^2 / 2 in square minutes:")
    print(rst_table(["model", "mean", "worst tenth", "worst hundredth"], rows))


if __name__ == "__main__":
    main()
