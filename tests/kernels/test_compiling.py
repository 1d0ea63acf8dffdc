import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jonc
from jonc.gains import search
from jonc.kernels import caches, compiling
from tests.support import KEY, A, B


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "_traces", tmp_path)
    return tmp_path


def test_a_programs_load_counts_its_loops_and_survives_being_stored(kept):
    def doubled(x):
        return jax.lax.scan(lambda x, _: (x + x, None), x, length=1000)[0]

    program = jax.make_jaxpr(doubled)(np.ones(7))
    assert compiling.load(program) == (1, 7000)
    assert compiling.is_light(program, calls=10) and not compiling.is_light(program, calls=10**4)
    for _ in range(2):
        stored = jax.make_jaxpr(lambda x: caches.traced_once(jax.lax.neg, x))(jnp.ones(7))
        assert "call_exported" in str(stored) and compiling.load(stored) == (1, 7)


def test_a_sampled_bank_is_read_back_to_the_bit_unless_its_entry_is_damaged(request, monkeypatch):
    def sampled(key=KEY):
        return jonc.GainBank.sample(jonc.LinearSystem(A, B), 3, key=key, gamma=0.2).gains

    expected, folder = sampled(), request.getfixturevalue("kept")
    np.testing.assert_array_equal(sampled(), expected)
    (entry,) = folder.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(search, "farthest", None)
        np.testing.assert_array_equal(sampled(), expected)
    entry.write_bytes(entry.read_bytes()[:-9])
    np.testing.assert_array_equal(sampled(), expected)
    assert not np.array_equal(sampled(jax.random.key(1)), expected)
    with jax.enable_x64(False):
        sampled()
    assert len(list(folder.iterdir())) == 3
