import jax
import numpy as np
import pytest

from jonc.experiments import caches


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "_traces", tmp_path)
    return tmp_path


def test_a_traced_program_is_read_back_unless_its_entry_is_damaged(kept):
    def program():
        return jax.jit(lambda x: caches.traced_once(jax.lax.neg, x))

    np.testing.assert_array_equal(program()(np.ones(7)), -1)
    (entry,) = kept.iterdir()
    whole = entry.read_bytes()
    assert "call_exported" in str(program().trace(np.ones(7)).jaxpr)
    entry.write_bytes(whole[:-9])
    np.testing.assert_array_equal(program()(np.ones(7)), -1)
    assert len(entry.read_bytes()) > len(whole) - 9
