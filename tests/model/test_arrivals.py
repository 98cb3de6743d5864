import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import esjax
from esjax.arrays.random_words import Stream, as_key, draw, split
from tests.systems import KEY, assert_law, assert_mean, markov


def idle(env, state, key):
    return jnp.zeros(env.num_nodes, int)


def run(steps, data=None, energy=None, buffer=3):
    one = esjax.Constant(1)
    env = esjax.make_env(
        data=data or one, energy=energy or one, data_buffer=buffer, energy_buffer=3
    )
    return jax.device_get(esjax.record(env, idle, KEY, steps=steps))


def randomly_rounded(density):
    def chance(k):
        return integrate.quad(lambda x: (1 - abs(x - k)) * density(x), max(k - 1, 0), k + 1)[0]

    return [chance(k) for k in range(80)]


@pytest.mark.parametrize(
    ("law", "pmf"),
    [
        (esjax.Poisson(0), [1]),
        (esjax.Poisson(1.5), stats.poisson(1.5).pmf(range(40))),
        (esjax.Poisson(200), stats.poisson(200).pmf(range(400))),
        (esjax.Exponential(2.5), randomly_rounded(stats.expon(scale=2.5).pdf)),
        (
            esjax.Hyperexponential([1, 0.25]),
            randomly_rounded(lambda x: (np.exp(-x) + 4 * np.exp(-4 * x)) / 2),
        ),
        (esjax.Bernoulli(0.3, size=2), [0.7, 0, 0.3]),
        (esjax.Constant(1.25), [0, 0.75, 0.25]),
        (esjax.Categorical([0.1, 0, 0.6, 0.3]), [0.1, 0, 0.6, 0.3]),
    ],
)
def test_each_law_is_followed_past_the_buffer(law, pmf):
    assert_law(run(100_000, law).info.arrived, dict(enumerate(pmf)))


def test_autoregression_follows_its_equation():
    data = esjax.Autoregressive([[0.1, 0.3], [0.3, 0.2]], [esjax.Constant(12), esjax.Constant(25)])
    expected = [np.zeros(2, int)]
    for _ in range(20):
        expected.append(np.minimum(np.array([[1, 3], [3, 2]]) @ expected[-1] // 10 + [12, 25], 30))
    np.testing.assert_array_equal(run(20, data, buffer=30).info.arrived, expected[1:])


def test_markov_arrivals_follow_their_laws():
    state, _, info = jax.device_get(esjax.record(markov(), idle, KEY, steps=100_000))
    mode, carried = state.memory[1], state.memory[0][:, 0]
    assert_law(mode[1:][mode[:-1] == 1], {0: 0.2, 1: 0.8})
    assert_law(info.harvested[mode == 0], dict(enumerate(stats.poisson(6).pmf(range(40)))))
    noise = stats.poisson(0.7)
    capped = {1: noise.pmf(0), 2: noise.pmf(1), 3: noise.pmf(2), 4: noise.sf(2)}
    assert_law(info.arrived[carried == 1, 0], capped)


def test_a_trace_is_replayed_from_a_midnight_without_bias():
    amounts = np.arange(40) + 0.25
    env = esjax.make_env(
        data=esjax.Poisson(1), energy=esjax.Trace(amounts, period=4), data_buffer=3, energy_buffer=3
    )
    record = jax.jit(jax.vmap(lambda key: esjax.record(env, idle, key, steps=80)))
    runs = jax.device_get(record(jax.random.split(KEY, 50)))
    places = runs.state.memory[1]
    assert set(places[:, 0]) == set(range(0, 40, 4))
    np.testing.assert_array_equal(places, (places[:, :1] + np.arange(80)) % 40)
    assert_mean((runs.info.harvested - amounts[places]).ravel(), 0)
    np.testing.assert_array_equal(env.context(runs.state), places % 4)


def test_the_generator_matches_the_published_xoshiro128pp_vector():
    stream, words = Stream(*jnp.arange(1, 5, dtype=jnp.uint32)), []
    for _ in range(6):
        stream, word = stream.next()
        words.append(int(word))
    assert words == [641, 1573767, 3222811527, 3517856514, 836907274, 4247214768]


def test_the_hash_matches_the_published_threefry_vector():
    assert split(jax.random.key(0), 1)[0] == as_key(np.uint32([0x6B200159, 0x99BA4EFE]))


@pytest.mark.parametrize("count", [0, 1, 70])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_step_draws_the_bits_that_jax_would(make, count):
    np.testing.assert_array_equal(
        draw(make(7), count), jax.random.bits(make(7), (count,), "uint32")
    )
