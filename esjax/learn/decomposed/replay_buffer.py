"""A replay buffer of arrivals and harvests, on which candidate policies are simulated.

No action changes what arrives, so any policy can be replayed on the slots that another one saw.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax import kernels
from esjax.arrays import random_words
from esjax.arrays.indexing import lookup, places
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS, Process
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env
from esjax.policies.priced import harvest_contexts

FEWEST_SLOTS = 2**15  # a buffer holds at least this many slots
_ENTRIES = 2**19  # with few nodes it holds more slots, up to about this many entries
_STRETCHES = 8  # a replay joins this many stretches from across the buffer, to meet slow modes


class ReplayBuffer(NamedTuple):
    """The latest slots, the newest last."""

    entries: Array  # (slots, nodes + 1) int32: amount + MAX_UNITS * mode, the harvest last
    length: Array  # () int32, how many are filled

    @classmethod
    def empty(cls, env: Env) -> "ReplayBuffer":
        slots = max(FEWEST_SLOTS, _ENTRIES // max(env.num_nodes, 4))
        return cls(jnp.zeros((slots, env.num_nodes + 1), jnp.int32), jnp.int32(0))

    def add(self, amounts: Array, modes: Array) -> "ReplayBuffer":
        """Appends some slots, and forgets the oldest."""
        entries = jnp.minimum(amounts, MAX_UNITS - 1) + MAX_UNITS * modes
        length = jnp.minimum(self.length + len(entries), len(self.entries))
        return ReplayBuffer(jnp.concatenate([self.entries[len(entries) :], entries]), length)

    def replay(self, env: Env, slots: int, unbroken: Array, key: Array) -> tuple[Process, ...]:
        """Arrival processes that replay `slots` slots, in stretches of at least `unbroken`.

        The stretches are spread evenly over the buffer. A measured trace is known in full, so it is
        used as it is.
        """
        slots = min(slots, len(self.entries))
        stretch_slots = jnp.maximum(math.ceil(slots / _STRETCHES), unbroken)
        num_stretches = (slots + stretch_slots - 1) // stretch_slots
        spacing = self.length // num_stretches
        stretch, offset = jnp.divmod(places(slots), stretch_slots)
        first = random_words.integers(key, self.length)
        return self._processes(env, first + stretch * spacing + offset)

    def harvest(self, env: Env) -> Replay:
        """The whole harvest that has been seen, in order, or else the measured trace."""
        harvest = self._processes(env, places(len(self.entries)))[-1]
        assert isinstance(harvest, Replay)
        is_measured = env.harvest.trace_length > 0
        return harvest if is_measured else dataclasses.replace(harvest, length=self.length)

    def _processes(self, env: Env, times: Array) -> tuple[Process, ...]:
        """The system's arrival processes, replaced by replays of the slots at these times.

        Time 0 is the oldest slot held, and times past the newest wrap round.
        """
        rows = len(self.entries) - self.length + times % self.length
        modes, amounts = jnp.divmod(self.entries[rows], MAX_UNITS)
        mode_counts = [*(process.mode_counts for process in env.data), (harvest_contexts(env),)]
        processes, first_column = [], 0
        for process, sizes in zip(env.processes, mode_counts):
            columns = slice(first_column, first_column + process.width)
            first_column += process.width
            trace, length = amounts[:, columns].astype(jnp.float32), jnp.int32(len(times))
            replay = _LabelledReplay(
                trace, length, phases=max(sizes), labels=modes[:, columns], sizes=sizes
            )
            if isinstance(process, Replay):  # a measured trace, of which every slot now counts
                processes.append(dataclasses.replace(process, counted=None))
            else:
                processes.append(replay)
        return tuple(processes)


class _LabelledReplay(Replay):
    """A replay that starts at its first slot, and takes each buffer's mode from `labels`."""

    sizes: tuple[int, ...] = static(default=())

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return self.sizes

    def init(self, key: Array) -> Array:
        return jnp.int32(0)

    def context(self, memory: Array) -> Array:
        return self.modes(memory)[0]

    def modes(self, memory: Array) -> Array:
        assert self.labels is not None
        return lookup(self.labels, memory)


class HarvestSummary(NamedTuple):
    """The statistics of the harvest that scale the search and let the price follow the context."""

    capacity: Array  # () the part of the battery that the harvest's fluctuations can use
    span: Array  # () int32, the slots that the mean harvest takes to fill that
    # (contexts, 1 to 3) orthogonal features of a context: a constant, the harvest's surplus over
    # its mean, and the discounted surplus of the slots ahead.
    features: Array

    @classmethod
    def blank(cls, env: Env) -> "HarvestSummary":
        """The summary before any harvest has been seen."""
        contexts = harvest_contexts(env)
        features = jnp.zeros((contexts, min(contexts, 3)), jnp.float32).at[:, 0].set(1)
        return cls(jnp.float32(env.energy_buffer), jnp.int32(1), features)

    @classmethod
    def of(cls, env: Env, harvest: Replay) -> "HarvestSummary":
        """The summary of a recorded harvest."""
        times, contexts = places(harvest.trace_length), harvest_contexts(env)
        is_filled = (times < harvest.length).astype(jnp.float32)
        mean = jnp.sum(is_filled * harvest.amounts[:, 0]) / is_filled.sum()
        surplus = is_filled * (harvest.amounts[:, 0] - mean)
        swing = jnp.ptp(jnp.cumsum(surplus))  # the battery that would even out the whole record
        # Twice that, and room for some slots of harvest and spending, is the part that matters.
        capacity = jnp.minimum(2 * swing + 8 * (mean + env.link.most_spent), env.energy_buffer)
        span = jnp.clip(capacity / jnp.maximum(mean, 1e-9), 2, 2**24)

        def discounted(later: Array, now: Array) -> tuple[Array, Array]:
            total = later * (1 - 1 / span) + now
            return total, total

        # For each context, the mean surplus in its own slots and from them onwards.
        _, ahead = kernels.scan(discounted, jnp.float32(0), surplus, reverse=True)
        labels = jnp.minimum(jax.vmap(harvest.context)(times), contexts - 1)
        visits = jax.ops.segment_sum(is_filled, labels, contexts)
        mean_now = jax.ops.segment_sum(surplus, labels, contexts) / (visits + 1)
        mean_ahead = jax.ops.segment_sum(ahead, labels, contexts) / (visits + 1)
        predictors = [mean_now, mean_ahead][: contexts - 1]  # no more can be independent
        features = _orthonormal(predictors, visits, least_norm=0.02 * mean)
        # The context matters little if the surplus that it predicts is small beside the battery.
        weight = jnp.minimum(4 * jnp.std(mean_ahead[labels], where=is_filled > 0) / capacity, 1)
        columns = [features[0], *(weight * jnp.clip(x, -3, 3) for x in features[1:])]
        return cls(capacity, span.astype(jnp.int32), jnp.stack(columns, 1))


def _orthonormal(columns: list[Array], visits: Array, least_norm: Array) -> list[Array]:
    """A constant and these columns, by Gram and Schmidt's method, with rows weighted by `visits`.

    A column that is small beside `least_norm` is mostly noise, and stays small.
    """

    def dot(first: Array, second: Array) -> Array:
        return jnp.sum(first * second * visits) / visits.sum()

    basis = [jnp.ones_like(visits)]
    for column in columns:
        for earlier in basis:
            column -= dot(column, earlier) * earlier
        basis.append(column / jnp.sqrt(dot(column, column) + least_norm**2 + 1e-20))
    return basis
