import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jonc
from jonc.gains.steady_states import reachable
from tests import reference


@given(st.integers(0, 999))
def test_a_slow_plants_steady_states_keep_their_digits_in_float32(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    A, B = np.float32(turn @ np.diag([1 - 1e-5, 1 - 1e-4, 0.5, -0.3]) @ turn.T), np.float32(rng.normal(size=(4, 1)))
    gains = np.float32(rng.normal(size=(3, 1, 4)))
    expected = np.array([reference.steady_map(A.astype(float), B.astype(float), K.astype(float)) for K in gains])
    with jax.enable_x64(False):
        system = jonc.LinearSystem(A, B)
        Z = reachable(system, gains, jonc.Box(-1, 1))
        both = np.asarray(Z.subspace.state_basis) @ np.asarray(Z.maps), np.asarray(jonc.steady_state_map(system, gains))
    for found in both:
        errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert np.median(errors) < 1e-5
