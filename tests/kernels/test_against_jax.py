"""Kernels give the results of plain JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esjax
from esjax import kernels
from tests.kernels.random_loops import check, fallbacks

SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -2.5,
    3.5,
    8.0,
    1e-30,
    3e9,
    -3e9,
    1e30,
    np.inf,
    -np.inf,
    np.nan,
]


def both(function, *arguments):
    """The results of a batch as a kernel, and under plain `vmap`."""
    with fallbacks() as reasons:
        found = jax.jit(jax.vmap(kernels.kernel(function)))(*arguments)
    assert not reasons
    return zip(*map(jax.tree.leaves, (found, jax.jit(jax.vmap(function))(*arguments))), strict=True)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_loop(seed):
    assert not check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 40))
def test_more_random_loops(seed):
    assert not check(seed)


@pytest.mark.parametrize("dtype", ["int32", "uint32", "int8", "int64"])
def test_integers_at_their_limits(dtype):
    def operations(x, y):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        functions = lax.div, lax.rem, jnp.floor_divide, jnp.mod, lax.mul, lax.min, *shifts
        return [f(x, y) for f in functions], lax.div(x, x * 0), -x, lax.clz(x), jnp.float32(x)

    limits = np.iinfo(dtype)
    edges = [limits.min, limits.max, limits.bits, limits.bits - 1, 0, 1, 7, max(limits.min, -1)]
    with jax.enable_x64(dtype == "int64"):
        for found, wanted in both(
            operations, *np.array([*itertools.product(edges, edges)], dtype).T
        ):
            np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_floats_that_are_special(dtype):
    def operations(x, y):
        row = jnp.stack([x, y, x * 0 + 1, y])
        long = jnp.tile(row, 9)
        return (
            [f(x, y) for f in (lax.min, lax.max, lax.div, lax.rem, lax.lt, lax.ne)],
            [x.astype(kind) for kind in ("int32", "uint32", "int8", bool)],
            [f(x) for f in (jnp.sign, jnp.round, lax.round, jnp.floor, jnp.sqrt, jnp.isfinite)],
            [f(z) for z in (row, long) for f in (jnp.sort, jnp.argsort, jnp.argmin, jnp.argmax)],
            jnp.min(row),
        )

    with jax.enable_x64(dtype == "float64"):
        for found, wanted in both(
            operations, *np.array([*itertools.product(SPECIAL, SPECIAL)], dtype).T
        ):
            np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize(
    ("name", "places"),
    [("exp", 5), ("log", 2), ("log2", 3), ("log1p", 4), ("tanh", 6), ("expm1", 1), ("sin", 1)],
)
def test_elementary_functions_are_within_a_few_last_places(name, places):
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(-80, 80, 20_000)) * rng.choice([-1, 1], 20_000)
    x = np.concatenate([SPECIAL, sizes, rng.uniform(-87, 89, 20_000), rng.normal(0, 2, 20_000)])
    x = x.astype(np.float32)
    found = np.asarray(jax.jit(jax.vmap(kernels.kernel(getattr(jnp, name))))(x))
    with np.errstate(all="ignore"):
        wanted = getattr(np, name)(x.astype(np.float64)).astype(np.float32)
    is_normal = np.isfinite(wanted) & (np.abs(wanted) > 1e-37)
    np.testing.assert_array_max_ulp(found[is_normal], wanted[is_normal], places)
    np.testing.assert_allclose(found[~is_normal], wanted[~is_normal], atol=1e-37)


def test_thresholds_on_quotients_and_logarithms_trip_as_in_plain_jax():
    def levels(n):
        return jnp.floor(n / 10), n / 3 >= 7, jnp.floor(jnp.log2(1 + n))

    for found, wanted in both(levels, np.arange(4200, dtype=np.float32)):
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("partitionable", [True, False])
def test_random_draws(partitionable):
    def draws(key):
        first, second = jax.random.split(key)
        return (
            jax.random.bits(first, (21,)),
            jax.random.categorical(second, jnp.arange(4.0)),
            jax.random.choice(first, 7, (3,), replace=False),
            jax.random.poisson(second, 3.0),
            jax.random.normal(first, (3,)),
        )

    with jax.threefry_partitionable(partitionable):
        for found, wanted in both(draws, jax.random.split(jax.random.key(1), 37)):
            np.testing.assert_allclose(found, wanted, rtol=2e-6 * (found.dtype.kind == "f"))


@pytest.mark.parametrize("runs", [1, 2, 5, 16, 19])
def test_long_rows_of_a_table(runs):
    def extremes(table, counts, row):
        scores = table[row] - 1 / counts[row]
        return scores.argmin(), table[row].argmax(), table[row].min(), counts[row].sum()

    rng = np.random.default_rng(runs)
    table = rng.integers(-3, 3, (runs, 6, 47)).astype(np.float32)
    table[rng.random(table.shape) < np.where(np.arange(6) % 2, 0.1, 0.005)[:, None]] = np.nan
    counts, rows = 2 ** rng.integers(0, 3, table.shape, np.int32), rng.integers(-9, 9, runs)
    for found, wanted in both(extremes, table, counts, rows):
        np.testing.assert_array_equal(found, wanted, strict=True)


def test_a_long_row_meets_each_runs_own_number_in_any_operation():
    def extremes(table, counts, row, number):
        floats, whole, power = table[row], counts[row], jnp.float32(number)
        rows = (
            jnp.where(number > 1, floats, -floats),
            floats**power,
            jnp.fmod(floats, power + 1),
            whole // number,
            whole << number,
        )
        return [x.max() for x in rows]

    rng = np.random.default_rng(0)
    table, counts = rng.random((19, 6, 47), np.float32) * 9, rng.integers(0, 999, (19, 6, 47))
    for found, wanted in both(extremes, table, counts, *rng.integers(0, 4, (2, 19))):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("size", [300, 20_000])
def test_constant_tables_of_any_size(size):
    table = np.random.default_rng(0).integers(0, 99, size, np.int32)
    inner = jax.jit(lambda i: jnp.asarray(table[::-1])[i])
    for found, wanted in both(lambda i: jnp.asarray(table)[i] + inner(i), np.arange(-5, 400, 7)):
        np.testing.assert_array_equal(found, wanted)


def test_a_table_is_not_written_over_while_its_old_entries_are_needed():
    def run(scan, table, places):
        def step(table, place):
            changed = table.at[place].add(1.0)
            return changed, table[place] - changed[place]

        return table, scan(step, table, places)

    rng = np.random.default_rng(0)
    given = rng.integers(0, 9, (5, 300)).astype(np.float32), rng.integers(-400, 400, (5, 20))
    found, wanted = (
        jax.jit(jax.vmap(lambda *x, f=f: run(f, *x)))(*given) for f in (esjax.scan, lax.scan)
    )
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


def test_a_policy_that_sorts_a_nan_is_scored_as_it_acts():
    def policy(env, state, key):
        first = jnp.argsort(state.queues / state.queues.min())[0]
        return 2 * (jnp.arange(2) == first) * (state.queues > 0)

    data = [esjax.Poisson(0.6), esjax.Poisson(0.4)]
    env = esjax.make_env(data=data, energy=esjax.Poisson(4.0), data_buffer=5, energy_buffer=8)
    costs = esjax.evaluate(env, policy, jax.random.key(0)).cost
    assert abs(costs.mean() - esjax.exact_cost(env, policy)) < 4 * costs.std() / len(costs) ** 0.5
