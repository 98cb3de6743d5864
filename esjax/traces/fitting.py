"""Holding out part of a trace, and fitting a Markov chain to one."""

import numpy as np

from esjax.arrays import checks
from esjax.model.laws import Categorical, rounded_pmf
from esjax.model.modulated import MarkovModulated
from esjax.model.replay import Trace

_MOST_MODES = 2000


def split(trace: Trace) -> tuple[Trace, Trace]:
    """Deals the trace in turn to a part for training and a part for scoring.

    It is dealt in weeks, so that both parts cover all seasons; in days if it is shorter than eight
    weeks; and in sixteenths if it has no days.
    """
    amounts, period = _amounts(trace), trace.period
    if len(amounts) < 2 * period:
        raise checks.InputError("holdout: needs two days or two slots at least; set it to false")
    if period > 1:
        block = period * (7 if len(amounts) >= 56 * period else 1)
    else:
        block = -(-len(amounts) // 16)
    held = np.arange(len(amounts)) // block % 2 == 1
    return Trace(amounts[~held], period, trace.phases), Trace(amounts[held], period, trace.phases)


def fit_markov(trace: Trace, modes: int = 1) -> MarkovModulated:
    """A Markov-modulated process with the trace's mean, for the exact solver.

    A slot's mode is its part of the day and, among those slots, which of `modes` equal shares it
    falls in, from dull to bright. With `modes=1` the mode is just the part of the day, so a policy
    for the fitted process also runs on the trace itself.
    """
    amounts, phases = _amounts(trace), trace.phases or 1
    modes = checks.count("modes", modes, high=max(1, _MOST_MODES // phases))
    phase = np.arange(len(amounts)) % trace.period * phases // trace.period
    labels = phase * modes
    for part in range(phases):
        own = amounts[phase == part]
        limits = np.quantile(own, np.arange(1, modes) / modes)
        labels[phase == part] += np.searchsorted(limits, own)
    used, labels = np.unique(labels, return_inverse=True)
    moves = np.zeros((len(used), len(used)))
    np.add.at(moves, (labels, np.roll(labels, -1)), 1)  # as a loop, which keeps each mode's share
    laws = [Categorical(rounded_pmf(amounts[labels == mode])) for mode in range(len(used))]
    return MarkovModulated(moves / moves.sum(1, keepdims=True), laws)


def _amounts(trace: Trace) -> np.ndarray:
    if not isinstance(trace, Trace):
        raise checks.refuse("trace", "an esjax.Trace, as from Measurements.to_trace", trace)
    return np.asarray(trace.amounts, np.float64)
