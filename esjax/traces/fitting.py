"""Holding out part of a trace, and fitting a Markov chain to one."""

import math
import warnings

import numpy as np

from esjax.arrays import checks
from esjax.model.arrivals.laws import Categorical, rounded_pmf
from esjax.model.arrivals.modulated import MarkovModulated
from esjax.model.arrivals.replay import Labelled, Trace

_MOST_MODES = 2000


def split(trace: Trace) -> tuple[Trace, Trace]:
    """A trace for training and one for scoring, with every other week held out of the first.

    Both are as long as the whole, so that a dark season keeps its length. For training, the week
    before stands in for each one held out. Scoring replays the true series, with the queues and the
    battery carried through, and counts only the weeks held out. Days take the place of weeks in a
    trace shorter than eight weeks, and sixteenths in one that has no days.
    """
    amounts, period = _amounts(trace), trace.period
    if len(amounts) < 2 * period:
        raise checks.InputError("holdout: needs two days or two slots at least; set it to false")
    if period > 1:
        block = period * (7 if len(amounts) >= 56 * period else 1)
    else:
        block = math.ceil(len(amounts) / 16)
    slots = np.arange(len(amounts))
    is_held_out = slots // block % 2 == 1
    training = Trace(amounts[np.where(is_held_out, slots - block, slots)], period, trace.phases)
    return training, Trace(amounts, period, trace.phases, is_held_out)


def fit_markov(trace: Trace, modes: int = 1) -> MarkovModulated:
    """A Markov-modulated process with the trace's mean, for the exact solver.

    A slot's mode is its part of the day, together with which of `modes` quantile bins its amount
    falls in among the slots of that part. With `modes=1` the mode is just the part of the day, so a
    policy for the fitted process also runs on the trace itself.

    A chain has no long dark spells, so its costs are too low, and it warns if the trace has them.
    Solve on the chain, but score policies and size hardware on the trace.
    """
    chain, labelled = fit(trace, trace, modes)
    _warn_of_spells(_amounts(trace), labelled.labels, trace.period)
    return chain


def fit(training: Trace, scoring: Trace, modes: int) -> tuple[MarkovModulated, Labelled]:
    """Fits a Markov chain to `training`, and labels each slot of `scoring` with the chain's mode.

    The labels let a policy that was solved for the chain be scored on the true trace.
    """
    amounts, phases = _amounts(training), training.phases or 1
    modes = checks.count("modes", modes, high=max(1, _MOST_MODES // phases))
    phase = np.arange(len(amounts)) % training.period * phases // training.period
    # Row 0 is for training and row 1 for scoring. A label is phase * modes + the quantile bin.
    both, labels = np.stack([amounts, _amounts(scoring)]), np.stack([phase * modes] * 2)
    for part in range(phases):
        limits = np.quantile(amounts[phase == part], np.arange(1, modes) / modes)
        labels[:, phase == part] += np.searchsorted(limits, both[:, phase == part])
    # Number the labels that training has from 0. Any other gets the number of the next one below.
    occupied = np.unique(labels[0])
    train_modes, score_modes = np.searchsorted(occupied, labels, side="right") - 1
    moves = np.zeros((len(occupied), len(occupied)))
    # Counting the move from the last slot to the first makes the chain's stationary distribution
    # equal to each mode's share of the trace, so the two have the same mean.
    np.add.at(moves, (train_modes, np.roll(train_modes, -1)), 1)
    laws = [Categorical(rounded_pmf(amounts[train_modes == mode])) for mode in range(len(occupied))]
    chain = MarkovModulated(moves / moves.sum(1, keepdims=True), laws)
    return chain, Labelled(scoring, score_modes, len(occupied))


def _warn_of_spells(amounts: np.ndarray, labels: np.ndarray, period: int) -> None:
    """Warns if the trace has long dark or bright spells that its Markov chain does not.

    It simulates the chain, and compares the spread of the two series' moving averages.
    """
    window = max(1, len(amounts) // (16 * period)) * period
    if len(amounts) < 4 * window or not amounts.any():
        return
    slots_of = [np.flatnonzero(labels == mode) for mode in range(labels.max() + 1)]
    slot, path = 0, []
    for draw in np.random.default_rng(0).random(min(len(amounts), 64 * window, 10**6)):
        # One step of the chain: jump to a random slot in the same mode, then go to the next slot.
        mode_slots = slots_of[labels[slot]]
        path.append(mode_slots[int(draw * len(mode_slots))])
        slot = (path[-1] + 1) % len(amounts)

    def moving_means(series: np.ndarray) -> np.ndarray:
        sums, length = np.cumsum(series) / amounts.mean(), min(window, len(series) - 1)
        return (sums[length:] - sums[:-length]) / length

    true, chain = moving_means(amounts), moving_means(amounts[path])
    if true.std() > 2 * chain.std() + 0.02:
        warnings.warn(
            f"fit_markov: over {window} slots the trace ranges from {true.min():.0%} to "
            f"{true.max():.0%} of its mean, and the chain from {chain.min():.0%} to "
            f"{chain.max():.0%}; score policies and size hardware on the trace, not on the chain",
            stacklevel=3,
        )


def _amounts(trace: Trace) -> np.ndarray:
    if not isinstance(trace, Trace):
        raise checks.refuse("trace", "an esjax.Trace, as from Measurements.to_trace", trace)
    return np.asarray(trace.amounts, np.float64)
