import jax
import jax.numpy as jnp
import numpy as np
import pytest

from esjax.arrays import batch_last, devices, rows


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("length", [9, 16, 75])
def test_long_rows_agree_with_numpy_under_nested_and_shared_lanes(length, accelerator):
    rng = np.random.default_rng(length)
    values = rng.integers(9, size=(2, 3, length), dtype=np.int32)
    limits = rng.integers(4 * length, size=2, dtype=np.int32)
    places = rng.integers(length, size=(3, 5), dtype=np.int32)

    def work(row, limit, index):
        taken = batch_last.lanes_last(batch_last.take)(row, index), batch_last.lookup(row, index)
        peaks = batch_last.lanes_last(lambda x: batch_last.accumulate(jnp.maximum, x))(row)
        sums = rows.total(row), rows.running_total(row), rows.clip_running_total(limit, row)
        return *sums, rows.largest(row), peaks, *taken

    with devices.force_vectorized(accelerator):
        found = jax.jit(jax.vmap(jax.vmap(work, (0, None, 0)), (0, 0, None)))(
            values, limits, places
        )
    ends, taken = values.cumsum(-1), np.take_along_axis(values, places[None], -1)
    served = np.diff(np.minimum(ends, limits[:, None, None]), prepend=0)
    peaks = np.maximum.accumulate(values, -1)
    expected = values.sum(-1), ends, served, values.max(-1), peaks, taken, taken
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("axes", [(0, 0), (None, 0), (0, None)])
def test_adjacent_entries_are_read_from_own_and_shared_tables(axes):
    tables, places = np.float32(np.arange(24).reshape(2, 3, 4)), np.int32([[0, 10, 3], [5, 5, 9]])
    table, index = (x if axis == 0 else x[0] for x, axis in zip((tables, places), axes))
    low, high = jax.vmap(
        lambda x, i: batch_last.adjacent(x, batch_last.materialize_row(i), 2), axes
    )(table, index)
    expected = index + np.array([[0], [12 if axes[0] == 0 else 0]])
    np.testing.assert_array_equal([low, high], [expected, expected + 1])
