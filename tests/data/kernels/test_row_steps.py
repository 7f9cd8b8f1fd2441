"""The kernel's lazy updates against the recurrence written out on dense arrays."""

import numpy as np
import pytest
from scipy import sparse, special

from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.kernels.row_steps import Constants, Draws, Unknowns, run_steps
from sklearn_compose.objectives.losses import logistic, multinomial
from sklearn_compose.objectives.risks.semideviation import upper_moments

N_ROWS, WIDTH, N_DENSE, N_STEPS = 30, 12, 2, 51
SHIFT, STEP, MOMENTUM, RIDGE = 0.6, 0.2, 0.7, 0.05


def slopes(scores, target, factors):
    """Differentiate ``factors @ (l, excess**2, excess, 1)``, for the excess of l over the shift."""
    if len(scores) == 1:
        loss, slope = np.logaddexp(0, -target * scores), -target * special.expit(-target * scores)
    else:
        loss = special.logsumexp(scores) - scores[int(target)]
        slope = special.softmax(scores) - (np.arange(len(scores)) == target)
    return slope * (factors[0] + (loss > SHIFT) * (2 * factors[1] * (loss - SHIFT) + factors[2]))


@pytest.mark.parametrize("n_scores", [1, 3])
def test_the_steps_are_those_of_the_recurrence(n_scores):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N_ROWS, WIDTH)) * (rng.random((N_ROWS, WIDTH)) < 0.3)
    centre, scales = rng.normal(0, 0.2, WIDTH), rng.uniform(0.5, 1, WIDTH)
    drawn, cells = rng.integers(N_ROWS, size=N_STEPS), rng.integers(2, size=N_STEPS, dtype=np.int32)
    targets = rng.choice([-1.0, 1.0] if n_scores == 1 else [0.0, 1.0, 2.0], N_STEPS)
    weights, factors = rng.uniform(0.5, 2, N_STEPS), rng.uniform(0, 0.5, (4, 2))
    scores, dense = rng.normal(size=(N_STEPS, n_scores)), rng.normal(0, 0.3, (N_STEPS, N_DENSE))
    gradient, start = rng.normal(0, 0.1, (2, n_scores, WIDTH + N_DENSE))
    ridge = np.append(np.full(WIDTH, RIDGE), [0.0, 0.3])

    units = np.append(scales, np.ones(N_DENSE))
    design = np.hstack([X[drawn] - centre, dense]) * units
    u, iterates = start / units, []
    for row, base, target, weight, cell in zip(
        design, scores, targets, weights, cells, strict=True
    ):
        change = slopes(base + MOMENTUM * u @ row, target, factors[:, cell])
        change -= slopes(base, target, factors[:, cell])
        u = (u - STEP * (gradient * units + weight * np.outer(change, row))) / (1 + STEP * ridge)
        iterates.append(u * units)

    rows = Block(sparse.csr_array(X), drawn, targets, weights, cells, centre, True)
    draws = Draws(rows, scores, np.column_stack([dense, X[drawn] @ (scales**2 * centre)]))
    loss = logistic if n_scores == 1 else multinomial
    formula = Formula(loss, upper_moments, 4, np.array([0.0, SHIFT, 0.0, 0.0]))
    parts = [
        Unknowns(gradient[:, own], shrink, start[:, own].copy(), np.zeros_like(start[:, own]))
        for own, shrink in ((slice(WIDTH), RIDGE), (slice(WIDTH, None), ridge[WIDTH:]))
    ]
    run_steps(draws, formula, factors, *parts, scales, Constants(STEP, MOMENTUM, 1e3))

    mean = MOMENTUM * np.mean(iterates[N_STEPS // 2 :], axis=0)
    np.testing.assert_allclose(np.hstack([p.mirror for p in parts]), iterates[-1], atol=1e-5)
    np.testing.assert_allclose(np.hstack([p.move for p in parts]), mean, atol=1e-5)
