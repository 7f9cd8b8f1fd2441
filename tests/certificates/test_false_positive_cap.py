import numpy as np
import pytest
from scipy import stats

from sklearn_compose import NeymanPearsonClassifier
from sklearn_compose.certificates import false_positive_cap as cap
from tests.support.reference import make_classification


@pytest.mark.parametrize(("size", "rank"), [(58, 59), (59, 59), (100, 99), (1000, 962)])
def test_the_published_order_statistics(size, rank):
    assert size - cap.certified_exceedances(size, 0.05, 0.95) == rank


@pytest.mark.parametrize(("max_fpr", "confidence"), [(0.05, 0.95), (0.01, 0.9), (0.3, 0.5)])
def test_the_rank_is_the_smallest_that_certifies(max_fpr, confidence):
    for size in range(1, 500, 7):
        tails = stats.binom.sf(np.arange(size + 1), size, 1 - max_fpr)  # of ranks 1, 2, ...
        rank = 1 + np.argmax(tails <= 1 - confidence)
        assert size - cap.certified_exceedances(size, max_fpr, confidence) == rank
    needed = cap.negatives_needed(max_fpr, confidence)
    assert (1 - max_fpr) ** needed <= 1 - confidence < (1 - max_fpr) ** (needed - 1)


@pytest.mark.long
def test_the_guarantee_is_neither_broken_nor_slack():
    rng, y, rates = np.random.default_rng(0), np.repeat([0, 1], [400, 100]), []
    for seed in range(500):
        X = rng.standard_normal((500, 2)) + y[:, None]
        # The guarantee holds for any scores, so a rough fit tests it as well as an exact one.
        model = NeymanPearsonClassifier(
            0.1, confidence=0.9, surrogate="logistic", tol=0.01, random_state=seed
        )
        model.fit(X, y)
        rates.append(stats.norm.cdf(model.intercept_[0] / np.linalg.norm(model.coef_)))
    low, high = stats.binom.interval(0.999, 500, 0.1)
    assert low <= np.sum(np.array(rates) > 0.1) <= high
    assert 0.098 < model.certified_fpr_ <= 0.1


@pytest.mark.parametrize(("max_fpr", "size"), [(0.3, 2), (0.5, 3), (0.1, 2), (0.2, 4)])
@pytest.mark.filterwarnings("ignore:Certifying")
def test_the_two_counts_agree_at_the_boundary(max_fpr, size):
    X, y, _ = make_classification()
    confidence = round(1 - (1 - max_fpr) ** size, 10)
    needed = cap.negatives_needed(max_fpr, confidence)
    assert needed in (size, size + 1)
    for count in (needed - 1, needed):
        model = NeymanPearsonClassifier(max_fpr, confidence=confidence, calibration_size=count)
        assert model.fit(X, y).certified_ == (count == needed)
