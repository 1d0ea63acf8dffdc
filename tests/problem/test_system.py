import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import jonc
from tests.support import A, B


def test_sampling_matches_scipy_for_every_kind_of_input():
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, np.eye(3), np.zeros((3, 2))), 0.3)
    for system in (
        jonc.LinearSystem.from_continuous(scipy.sparse.csr_array(A), B.astype(np.uint8), 0.3),
        jonc.LinearSystem.from_statespace(control.ss(A, B, np.eye(3), 0), dt=0.3),
        jonc.LinearSystem.from_statespace(control.ss(Ad, Bd, np.eye(3), 0, 0.3)),
        jonc.LinearSystem.from_statespace(scipy.signal.StateSpace(A, B, np.eye(3), np.zeros((3, 2))), dt=0.3),
    ):
        np.testing.assert_allclose(system.step([1, 2, 3], [4, 5], 0.5), Ad @ [1, 2, 3] + Bd @ [4, 5] + 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jonc.LinearSystem(A[:2], B), "A must have shape"),
        (lambda: jonc.LinearSystem(A, B.T), "B must have shape"),
        (lambda: jonc.LinearSystem(A * np.nan, B), "A holds nan"),
        (lambda: jonc.LinearSystem(A * 1j, B), "A is complex"),
        (lambda: jonc.LinearSystem([[1, 2], [3]], B), "different lengths"),
        (lambda: jonc.LinearSystem(A, B, limits=jonc.Box([0] * 3, 1)), "limits"),
        (lambda: jonc.LinearSystem.from_statespace(control.ss(A, B, np.eye(3), 0)), "pass dt"),
        (lambda: jonc.Box(1, 0), "low must not exceed high"),
        (lambda: jonc.SteadyStateOGD([[0]], jonc.Box(0, np.inf)), "bounded"),
        (lambda: jonc.Ball(-1), "radius must be above 0"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
