"""Percentiles of the delay, against a plain FIFO queue and a geometric tail."""

import jax
import numpy as np
import pytest

import esjax
from esjax.simulate import delays
from tests import reference
from tests.systems import KEY


@pytest.mark.filterwarnings("ignore::esjax.ConvergenceWarning")  # of a single run
def test_the_histogram_is_that_of_a_plain_fifo_queue():
    """Long nights keep packets waiting for more than a block, and only some slots are scored."""
    sun = np.where(np.arange(3000) < 2800, 0, 9.0)
    env = esjax.make_env(
        data=[esjax.Poisson(0.02), esjax.Age(), esjax.Poisson(2.5)],
        energy=esjax.Trace(sun, counted=np.arange(3000) % 7 > 0),
        data_buffer=[40, 9, 12],
        energy_buffer=12,
        conversion=esjax.Linear(),
        channel=esjax.Channel(success=0.8),
    )
    info = jax.device_get(esjax.record(env, esjax.Greedy(), KEY, steps=6000).info)
    settings = {"num_envs": 1, "steps": 3000, "percentiles": [100, 50, 99.5]}
    metrics = jax.device_get(esjax.evaluate(env, esjax.Greedy(), KEY, **settings))
    counted = np.append(np.zeros(3000), np.arange(3000) % 7 > 0)
    flows = zip((info.arrived - info.dropped).T[::2], info.sent.T[::2])
    first, last = (reference.delays(*pair, counted) for pair in flows)
    histogram = metrics.delay_histogram
    assert max(first) > 2048
    for found, own in zip(histogram.counts, (first, [], last)):
        bins = np.searchsorted(histogram.delays, own).astype(int)
        np.testing.assert_array_equal(found, np.bincount(bins, minlength=len(found)))
    for p in (50, 99.5, 100):
        pooled, *nodes = (
            np.percentile(x, p, method="inverted_cdf") for x in (first + last, first, [0], last)
        )
        assert pooled <= metrics.delay_percentiles[p] < 1.008 * pooled
        np.testing.assert_allclose(metrics.node_delay_percentiles[p], nodes, 0.008)


def test_a_bernoulli_queue_has_a_geometric_tail_and_the_mean_of_littles_law():
    def queue(rate):
        sizes = {"energy": esjax.Constant(1), "data_buffer": 60, "energy_buffer": 1}
        link = {"conversion": esjax.Linear(), "channel": esjax.Channel(success=0.6)}
        return esjax.make_env(data=esjax.Bernoulli(rate), **sizes, **link)

    rates = np.array([0.3, 0.45])
    envs = esjax.stack(map(queue, rates))
    metrics = jax.device_get(
        esjax.evaluate(envs, esjax.Greedy(), KEY, num_envs=70, percentiles=[90])
    )
    histogram, ratios = metrics.delay_histogram, (1 - 0.6) / (1 - rates)
    np.testing.assert_allclose(histogram.tail()[:, :5], ratios[:, None] ** np.arange(1, 6), 0.05)
    assert metrics.delay_percentiles[90].tolist() == np.ceil(np.log(0.1) / np.log(ratios)).tolist()
    np.testing.assert_allclose(histogram.counts.sum((1, 2)), 1e4 * metrics.sent.sum(1), 1e-6)
    means = histogram.counts[:, 0] @ np.float32(histogram.delays) / histogram.counts.sum((1, 2))
    np.testing.assert_allclose(means, metrics.queue.mean(1) / metrics.sent.mean(1), 2e-3)


def test_a_percentile_is_the_least_delay_that_enough_packets_do_not_exceed():
    counts = np.zeros((1, len(delays.DELAYS)), np.float32)
    counts[0, [0, 2, 6]] = 70, 20, 10
    found = map(delays.DelayHistogram(counts).percentile, (1, 70, 70.1, 90, 90.1, 100))
    assert list(found) == [1, 1, 3, 3, 7, 7]


def test_each_delay_falls_in_the_first_bin_that_holds_it():
    tried = np.concatenate([delays.DELAYS, delays.DELAYS[:-1] + 1])
    np.testing.assert_array_equal(delays._bin(tried), np.searchsorted(delays.DELAYS, tried))


@pytest.mark.parametrize("value", [0, [101], "p99", [True], list(range(1, 30))])
def test_bad_percentiles_are_refused(value):
    with pytest.raises(esjax.InputError, match="^percentiles: .*$"):
        delays.check_percentiles(value)
