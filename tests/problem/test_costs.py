import numpy as np
import pytest
import scipy.special
import scipy.stats

import jonc
from tests import reference
from tests.support import problem

X, V = np.array([0.2, -3, 1.5]), np.array([1.0, -2])


def test_batch_costs_sum_each_batch_and_the_short_last_one():
    data = problem()
    each = [reference.pay(data, t, X, V) for t in range(12)]
    expected = [sum(each[:5]), sum(each[5:10]), sum(each[10:])]
    np.testing.assert_allclose(jonc.batch_costs(data.costs, X, V, 5), expected)


def test_the_ready_made_costs_match_their_formulas():
    assert jonc.huber(1, delta=0.7)(X, V) == pytest.approx(scipy.special.huber(0.7, X - 1).sum())
    assert jonc.smooth_absolute(1, smoothing=1e-9, input_weight=2)(X, V) == pytest.approx(np.abs(X - 1).sum() + 10)
    assert jonc.comfort_band(0, 1, softness=1e-3, weight=[1, 2, 4])(X, V) == pytest.approx(2 * 3 + 4 * 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jonc.Quadratic(np.diag([1, -1]), 0), "Q must be positive semidefinite"),
        (lambda: jonc.Quadratic(np.ones((5, 2, 2)), np.ones((4, 2))), "horizons"),
        (lambda: jonc.Quadratic(np.eye(2), [1, 2, 3]), "target must have shape"),
        (lambda: jonc.Quadratic(np.eye(2), [1, np.inf]), "target holds inf"),
        (lambda: jonc.Cost(lambda x, u, p: x @ x, 3.0), "time axis"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.usefixtures("float32")
def test_a_weight_is_judged_row_by_row():
    with pytest.raises(ValueError, match="semidefinite"):
        jonc.Quadratic(np.diag([1e12, -1]), 0)
