import numpy as np
from numpy.testing import assert_array_equal

import sklearn_compose as sc
from tests.support.reference import make_classification


def test_a_decorated_fit_is_not_taken_to_accept_groups():
    X, y, _ = make_classification(1200, 3)
    wrapper = sc.NeymanPearsonThresholdClassifier(sc.RiskAverseClassifier(), random_state=0)
    wrapper.fit(X, y, groups=np.arange(1200) // 2)
    assert_array_equal(np.unique(wrapper.predict(X)), [0, 1])
