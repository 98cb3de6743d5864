"""Sampling tables that are built on the device, against those built on the host in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.arrays import alias
from esjax.model.arrivals.laws import tabulate
from tests.systems import KEY, uneven


class Geometric(esjax.Law):
    more: float

    def pmf(self):
        return (1 - self.more) * self.more ** jnp.arange(200.0)


class OnTheHost(esjax.Poisson):
    def pmf(self):
        return np.append(0, super().pmf())


def assert_close(row, law):
    found, law = alias.unpack(row), np.asarray(law, float)
    assert len(found) <= len(law) + 1
    found, law = (np.pad(x, (0, 2048 - len(x))) for x in (found, law))
    assert np.abs(found - law).sum() < 1e-5
    assert found.sum() == 1


@pytest.mark.parametrize("columns", [4, 1024])
def test_any_law_is_packed_with_its_probabilities(columns):
    rng = np.random.default_rng(0)
    laws = [np.eye(columns)[0], np.eye(columns)[-1], np.full(columns, 1 / columns)]
    for width in np.minimum(rng.choice([2, 3, 100, 128, 129, 1024], 60), columns):
        law = rng.dirichlet(np.full(width, rng.choice([0.02, 1, 1e6])))
        laws.append(np.pad(law, (0, columns - width)))
    rows = jax.jit(alias.pack_rows, static_argnums=1)(np.float32(laws), columns)
    for row, law in zip(np.asarray(rows), laws):
        assert_close(row, law)
        assert not alias.unpack(row)[law[: len(alias.unpack(row))] == 0].any()


@pytest.mark.slow
def test_every_law_has_the_same_table_traced_and_not():
    def laws(x):
        return [
            *(esjax.Poisson(x * scale) for scale in (1e-6, 1, 40, 780)),
            esjax.Exponential(40 * x),
            esjax.Hyperexponential([x, 3.0], [x, 1 - x]),
            esjax.Bernoulli(x, size=300),
            esjax.Constant(7.3 * x),
            esjax.Categorical([x / 2, 0, 1 - x / 2]),
            Geometric(0.8 * x),
            OnTheHost(x),
            esjax.Poisson(2.0),
        ]

    points = np.float32([0, 0.3, 1])
    tables = jax.jit(jax.vmap(lambda x: tabulate(laws(x))))(points)
    for x, rows in zip(points.tolist(), np.asarray(tables.entries)):
        for row, law in zip(rows, laws(x)):
            assert_close(row, law.pmf())


def system(mean, stay=0.9, energy=3.0):
    moves = [[stay, 1 - stay], [0.5, 0.5]]
    return esjax.make_env(
        data=[esjax.MarkovModulated(moves, [esjax.Poisson(mean), Geometric(stay / 2)])],
        energy=esjax.Poisson(energy),
        data_buffer=5,
        energy_buffer=9,
        channel=esjax.Channel(gains=[1, 0.5], success=stay, transition=moves),
    )


def test_a_rate_that_makes_no_table_makes_the_cost_nan():
    def cost(*rates):
        env = system(*rates)
        return env.step(env.reset(KEY), jnp.zeros(1, int), KEY)[1].cost

    means, stays = np.float32([[1, -1, np.nan, 900, 1], [0.9, 0.9, 0.9, 0.9, 1.2]])
    assert np.isnan(jax.jit(jax.vmap(cost))(means, stays)).tolist() == [False] + [True] * 4


def with_number(name, x):
    laws = {
        "mixture": {"energy": lambda: esjax.Hyperexponential([1.0, 2.0], [x, 1 - x])},
        "constant": {"energy": lambda: esjax.Constant(x)},
        "one_weight": {"backlog_weight": lambda: [1, x]},
        "success": {"channel": lambda: esjax.Channel(success=x)},
        "doppler": {"channel": lambda: esjax.Channel.rayleigh(2, x / 10)},
        "initial_energy": {"initial_energy": lambda: 4 * x},
    }
    given = {key: make() for key, make in laws.get(name, {name: lambda: x}).items()}
    settings = {"energy": esjax.Poisson(2.0), "data_buffer": 5, "energy_buffer": 9} | given
    return esjax.make_env(data=[esjax.Poisson(0.5), esjax.Age()], **settings)


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        *((name, 1.01) for name in ("leakage", "mixture", "success", "initial_energy")),
        *((name, 1e10) for name in ("backlog_weight", "energy_weight", "drop_weight")),
        *((name, 1e10) for name in ("one_weight", "idle_energy", "constant", "doppler")),
        ("initial_energy", 2.5),
    ],
)
def test_a_traced_number_makes_the_cost_nan_just_where_a_plain_one_is_refused(name, bad):
    def cost(x):
        env = with_number(name, x)
        state = env.reset(KEY)._replace(queues=jnp.array([2, 3]))
        return env.step(state, jnp.zeros(2, int), KEY)[1].cost

    wrong = [bad, -1e-3, np.nan, np.inf]
    found = np.asarray(jax.jit(jax.vmap(cost))(np.float32([0.5, *wrong])))
    assert found[0] == pytest.approx(cost(0.5))
    assert np.isnan(found[1:]).all()
    for x in wrong:
        with pytest.raises(esjax.InputError):
            with_number(name, x)


def test_the_solver_refuses_a_system_from_a_bad_traced_number():
    with pytest.raises(esjax.InputError, match="^env: was built from a traced number"):
        esjax.solve(jax.jit(lambda x: with_number("leakage", x))(1.5))


def test_a_traced_law_joins_a_wide_fixed_one():
    table = jax.jit(lambda x: tabulate([esjax.Poisson(x), esjax.Poisson(1500.0)]))(1400.0)
    assert_close(np.asarray(table.entries[0]), esjax.Poisson(1400.0).pmf())


def test_no_program_calls_back_to_the_host():
    env, learner = uneven(), esjax.Decomposed()
    update = jax.make_jaxpr(lambda key: learner.update(env, learner.init(env, key)))(KEY)
    assert "callback" not in f"{jax.make_jaxpr(system)(1.0, 0.9, 3.0)}{update}"
