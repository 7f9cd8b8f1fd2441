"""
A portfolio that can be traded
==============================

Twenty large US stocks, as bundled with skfolio, are traded each quarter on the
last three years' returns. Sector limits and a cap on turnover hold at every
trade, and each trade pays ten basis points. Every return shown is out of
sample. These stocks were picked with hindsight, which flatters all three.
"""

import numpy as np
from skfolio.datasets import load_sp500_dataset
from sklearn.model_selection import TimeSeriesSplit
from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.model_selection import walk_forward
from sklearn_compose.plotting import WalkForwardDisplay

returns = load_sp500_dataset().pct_change()["2004":]
quarters = TimeSeriesSplit(60, test_size=63, max_train_size=3 * 252)
rules = {
    "bounds": (0, 0.15),
    "limits": [
        (["AAPL", "AMD", "MSFT"], 0.1, 0.3),
        (["JNJ", "LLY", "MRK", "PFE", "UNH"], None, 0.3),
        (["BAC", "JPM"], None, 0.1),
    ],
    "max_turnover": 0.25,
    "transaction_cost": 1e-3,
}
models = {
    "equal weights": MeanVariancePortfolio(
        bounds=(1 / 20, 1 / 20), transaction_cost=1e-3
    ),
    "least CVaR": MeanVariancePortfolio(np.inf, risk="cvar", **rules),
    "mean-variance": MeanVariancePortfolio(10, **rules),
}
results = {
    name: walk_forward(model, returns, cv=quarters)
    for name, model in models.items()
}
display = WalkForwardDisplay(results).plot()

# %%
# A portfolio's risk carries over to later dates better than its mean does.
for name, result in results.items():
    mean, deviation = result.returns.agg(["mean", "std"]) * [252, 252**0.5]
    print(f"{name:14} a year: mean {mean:.1%}, deviation {deviation:.1%}")
