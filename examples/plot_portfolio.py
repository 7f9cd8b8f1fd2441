"""
An efficient frontier, and what is left of it
=============================================

Daily prices of twenty large US stocks, as bundled with skfolio. The risk of a
portfolio carries over to later years much better than its mean return does.
"""

from skfolio.datasets import load_sp500_dataset
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.plotting import RiskFrontierDisplay

returns = load_sp500_dataset().pct_change()
past, future = returns["2005":"2016"], returns["2017":]
model = make_pipeline(
    SimpleImputer(strategy="constant", fill_value=0),
    MeanVariancePortfolio(risk="std", bounds=(0, 0.25)),
)
display = RiskFrontierDisplay.from_estimator(model, past, X_test=future)
equal = future.mean(axis=1)
display.ax_.plot(
    equal.std(), equal.mean(), "k*", label="equal weights, held out"
)
_ = display.ax_.legend()

# %%
# Choose the risk aversion by the tail of the following period.
search = GridSearchCV(
    model,
    {"meanvarianceportfolio__risk_aversion": display.risk_aversions},
    scoring=make_risk_scorer("cvar", risk_aversion=0.5, tail_fraction=0.05),
    cv=TimeSeriesSplit(4),
).fit(past)
for name, daily in {
    "equal weights": equal,
    "chosen": search.predict(future),
}.items():
    print(f"{name:14} mean {daily.mean():.3%}, deviation {daily.std():.2%}")
