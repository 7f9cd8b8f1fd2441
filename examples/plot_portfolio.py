"""
Four portfolios, out of sample
==============================

Twenty large US stocks, as bundled with skfolio, are traded once a year on the
last ten years' monthly returns. Sector limits hold at every trade, and each
trade pays ten basis points. The tuned portfolio chooses its aversion anew each
year, from those ten years alone. Every return shown is out of sample. These
stocks were picked with hindsight, which flatters all four.
"""

import numpy as np
from skfolio.datasets import load_sp500_dataset
from sklearn.model_selection import TimeSeriesSplit
from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.model_selection import RiskAversionCV, walk_forward
from sklearn_compose.plotting import WalkForwardDisplay

prices = load_sp500_dataset()
returns = prices.groupby(prices.index.to_period("M")).last().pct_change()[1:]
years = TimeSeriesSplit(22, test_size=12, max_train_size=120)
rules = {
    "bounds": (0, 0.15),
    "limits": [
        (["AAPL", "AMD", "MSFT"], 0.1, 0.3),
        (["JNJ", "LLY", "MRK", "PFE", "UNH"], None, 0.3),
        (["BAC", "JPM"], None, 0.1),
    ],
    "transaction_cost": 1e-3,
}
models = {
    "equal weights": MeanVariancePortfolio(
        bounds=(1 / 20, 1 / 20), transaction_cost=1e-3
    ),
    "best ratio": MeanVariancePortfolio("max_ratio", **rules),
    "least risk": MeanVariancePortfolio(np.inf, risk="std", **rules),
    "tuned aversion": RiskAversionCV(
        MeanVariancePortfolio(**rules),
        risk_aversions=[1, 3, 10, 30],
        alphas=[0],
        cv=3,
    ),
}
results = {
    name: walk_forward(model, returns, cv=years)
    for name, model in models.items()
}
display = WalkForwardDisplay(results).plot()

# %%
# Equal weights do as well as any here: each Sharpe ratio's difference from
# theirs has a standard error of about 0.1. Optimising only lowers the risk.
for name, result in results.items():
    mean, deviation = result.returns.agg(["mean", "std"]) * [12, 12**0.5]
    print(
        f"{name:14} a year: mean {mean:.1%}, deviation {deviation:.1%}, "
        f"Sharpe ratio {mean / deviation:.2f}"
    )

# %%
# The search's choice in each year:
searches = results["tuned aversion"].estimators
print([search.best_params_["risk_aversion"] for search in searches])
