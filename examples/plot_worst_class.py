"""
The worst of many classes
=========================

Logistic regression minimises the mean loss, and will give up a hard class to
gain a little on the easy ones. With ``risk_groups=y`` the risk is taken over
the classes' mean losses, so the worst class counts for more. The data are
scikit-learn's handwritten digits (Alpaydin and Kaynak), on six principal
components, so that some digits are hard to tell apart.
"""

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn_compose import RiskAverseClassifier

X, y = load_digits(return_X_y=True)
folds = KFold(5, shuffle=True, random_state=0)

plain = make_pipeline(PCA(6), LogisticRegression(max_iter=2000))
# The tail is one class of ten: half the mean loss, and half the worst class's.
averse = make_pipeline(
    PCA(6), RiskAverseClassifier("cvar", risk_aversion=0.5, tail_fraction=0.1)
)
groups = {"riskaverseclassifier__risk_groups": y}
right = pd.DataFrame(
    {
        "LogisticRegression": cross_val_predict(plain, X, y, cv=folds) == y,
        "risk over classes": cross_val_predict(
            averse, X, y, cv=folds, params=groups
        )
        == y,
    }
)
by_digit = right.groupby(y).mean().sort_values("LogisticRegression")
print(
    pd.DataFrame(
        {"worst digit": by_digit.min(), "all rows": right.mean()}
    ).round(3)
)

ax = by_digit.plot.bar(
    xlabel="digit", ylabel="held-out accuracy", rot=0, ylim=(0, 1.1)
)
ax.figure.set_layout_engine("constrained")
