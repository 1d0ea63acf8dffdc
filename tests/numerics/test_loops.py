import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc.numerics import loops


@pytest.mark.parametrize("mapping", [jax.vmap, jonc.vmap_trials])
def test_an_iteration_stops_when_it_is_done_or_at_its_cap_and_says_which(mapping):
    def halved(x):
        return loops.iterate(lambda x: (x / 2, x / 2 > 1), x, 3, x > 1)

    last, going = mapping(halved)(np.array([0.5, 2, 8, 16, jnp.inf]))
    assert last.tolist() == [0.5, 1, 1, 2, np.inf] and going.tolist() == [False, False, False, True, True]
