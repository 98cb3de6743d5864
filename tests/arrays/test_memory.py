import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.arrays import devices, memory
from esjax.learn import trainer
from tests.systems import KEY, poisson


def test_a_batch_too_large_for_one_piece_is_cut():
    def double(items):
        return devices.batch_map(lambda x, shared: x * shared, items, 2, item_bytes=2**30)

    with devices.force_vectorized(True), memory.grant(2**32):
        assert jax.jit(double)(jnp.arange(14)).tolist() == list(range(0, 28, 2))


def test_nested_batches_share_one_budget():
    learner = esjax.CrossEntropy(population=65_536)
    runs = trainer._Runs(poisson(), learner, KEY, np.zeros(127, np.int32), np.arange(127))
    with devices.force_vectorized(True), memory.grant(3 * 10**8):
        states = trainer._start.eval_shape(runs)
        program = trainer._advance.lower(runs, states, np.int32([0, 2, 2]), 2).compile()
    assert 3e7 < program.memory_analysis().temp_size_in_bytes < 3e8


def test_the_budget_is_half_of_each_card(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 3 * 10**8}  # JAX's pool, on a card of 0.4 GB

    monkeypatch.setattr(jax, "local_devices", lambda: [Card()] * 3)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert memory.limit() == memory.room() == 2 * 10**8
    assert memory.room(sharded=True) == 6 * 10**8
    monkeypatch.setenv("ESJAX_MEMORY_GB", "0.5")
    assert memory.limit() == 5 * 10**8


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "3000\n"}),
        ("5:cpu:/a\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "3000"}),
    ],
)
def test_a_containers_limit_counts(groups, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory.container_limits, "__defaults__", (tmp_path,))
    assert memory.limit() == 1500
