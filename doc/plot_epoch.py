"""Draw ``figures/epoch.png``: the points that the engine visits on a problem in two variables."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_compose.engine import Level, minimize

rng = np.random.default_rng(0)
X = rng.standard_normal((5000, 2)) * [1.0, 0.1]
y = X @ [1.0, 1.0] + 0.1 * rng.standard_normal(len(X))
hessian, optimum = X.T @ X / len(X), np.linalg.lstsq(X, y, rcond=None)[0]
snapshots, queries = [np.zeros(2)], [[]]


def value(w: np.ndarray, batch: np.ndarray) -> float:
    return np.mean((X[batch] @ w - y[batch]) ** 2) / 2


def vjp(w: np.ndarray, batch: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    if len(batch) < len(X) and not np.array_equal(w, snapshots[-1]):
        queries[-1].append(w.copy())
    return cotangent * (X[batch] @ w - y[batch]) @ X[batch] / len(batch)


def end_epoch(w: np.ndarray, _: object) -> None:
    snapshots.append(w.copy())
    queries.append([])


smallest, largest = np.linalg.eigvalsh(hessian)
minimize(
    [Level(len(X), value=value, vjp=vjp)],
    snapshots[0],
    schedule="experiment",
    option="II",
    lipschitz=largest,
    strong_convexity=smallest,
    callback=end_epoch,
    random_state=0,
)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
grid = np.stack(np.meshgrid(*[np.linspace(-0.1, 1.5, 200)] * 2), axis=-1)
gaps = np.einsum("...i,ij,...j", grid - optimum, hessian, grid - optimum) / 2
axes.contour(*grid.transpose(2, 0, 1), gaps, np.geomspace(1e-4, 0.5, 9), colors="0.85")
axes.plot(*np.transpose([snapshots[0], *queries[0]]), ".-", label="steps of the first epoch")
axes.plot(*np.transpose(snapshots), "s", markersize=4, label="snapshots")
axes.plot(*optimum, "k*", markersize=12, label="optimum")
axes.set(xlabel="first coefficient", ylabel="second coefficient")
axes.legend(loc="upper left")
figure.savefig(Path(__file__).parent / "figures" / "epoch.png", dpi=110)
