"""The slots that a learner has seen, and a system that replays them."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays.pytree import static
from esjax.arrays.rows import places, table_row
from esjax.model.arrivals.process import MAX_UNITS, Process
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env
from esjax.policies.priced import harvest_contexts

SHORTEST = 2**15
_ENTRIES = 2**19
_STRETCHES = 8  # of a replay, spread over the record so that it meets slow modes


class ReplayBuffer(NamedTuple):
    """The latest slots, the newest last."""

    entries: Array  # (slots, nodes + 1) int32: amount + MAX_UNITS * mode, the harvest last
    length: Array  # () int32, how many are filled

    @classmethod
    def empty(cls, env: Env) -> "ReplayBuffer":
        slots = max(SHORTEST, _ENTRIES // max(env.num_nodes, 4))
        return cls(jnp.zeros((slots, env.num_nodes + 1), jnp.int32), jnp.int32(0))

    def add(self, amounts: Array, modes: Array) -> "ReplayBuffer":
        """The record with these slots at its end."""
        entries = jnp.minimum(amounts, MAX_UNITS - 1) + MAX_UNITS * modes
        length = jnp.minimum(self.length + len(entries), len(self.entries))
        return ReplayBuffer(jnp.concatenate([self.entries[len(entries) :], entries]), length)

    def replay(self, env: Env, slots: int, unbroken: Array, key: Array) -> tuple[Process, ...]:
        """Processes that replay this many slots, in stretches of at least `unbroken`.

        A measured trace is a record already, and stays as it is.
        """
        times = places(min(slots, len(self.entries)))
        stretch = jnp.maximum(-(-len(times) // _STRETCHES), unbroken)
        apart = self.length // -(-len(times) // stretch)
        shift = jax.random.randint(key, (), 0, self.length, jnp.int32)
        return self._processes(env, shift + times // stretch * apart + times % stretch)

    def harvest(self, env: Env) -> Replay:
        """All that is known of the harvest, in order."""
        harvest = self._processes(env, places(len(self.entries)))[-1]
        assert isinstance(harvest, Replay)
        return dataclasses.replace(harvest, length=self.length) if _is_law(env) else harvest

    def _processes(self, env: Env, times: Array) -> tuple[Process, ...]:
        modes, amounts = jnp.divmod(
            self.entries[len(self.entries) - self.length + times % self.length], MAX_UNITS
        )
        ends = itertools.accumulate(process.width for process in env.processes)
        counts = [*(p.mode_counts for p in env.data), (harvest_contexts(env),)]
        return tuple(
            process.unmarked()
            if process.trace_length
            else _Seen(
                amounts[:, end - process.width : end].astype(jnp.float32),
                jnp.int32(len(times)),
                phases=max(sizes),
                labels=modes[:, end - process.width : end],
                sizes=sizes,
            )
            for process, end, sizes in zip(env.processes, ends, counts)
        )


def _is_law(env: Env) -> bool:
    return not env.harvest.trace_length


class _Seen(Replay):
    """A replay from its first slot, with a mode in `labels` for each slot and buffer."""

    sizes: tuple[int, ...] = static(default=())

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return self.sizes

    def init(self, key: Array) -> Array:
        return jnp.int32(0)

    def modes(self, memory: Array) -> Array:
        return table_row(self.labels, memory, self.width)


class Outlook(NamedTuple):
    """What the record says of the harvest."""

    capacity: Array  # () as much of the battery as its ups and downs can use
    span: Array  # () int32, the slots in which it would fill that
    features: Array  # (contexts, 1 to 3): 1, the harvest now, and what else lies ahead

    @classmethod
    def blank(cls, env: Env) -> "Outlook":
        contexts = harvest_contexts(env)
        features = jnp.zeros((contexts, min(contexts, 3)), jnp.float32).at[:, 0].set(1)
        return cls(jnp.float32(env.energy_buffer), jnp.int32(1), features)

    @classmethod
    def of(cls, env: Env, harvest: Replay) -> "Outlook":
        times, contexts = places(harvest.trace_length), harvest_contexts(env)
        seen = (times < harvest.length).astype(jnp.float32)
        mean = jnp.sum(seen * harvest.amounts[:, 0]) / seen.sum()
        surplus = seen * (harvest.amounts[:, 0] - mean)
        swing = jnp.ptp(jnp.cumsum(surplus))
        capacity = jnp.minimum(2 * swing + 8 * (mean + env.link.most_spent), env.energy_buffer)
        span = jnp.clip(capacity / jnp.maximum(mean, 1e-9), 2, 2**24)

        def look_back(ahead: Array, now: Array) -> tuple[Array, Array]:
            return (ahead * (1 - 1 / span) + now,) * 2

        ahead = lax.scan(look_back, jnp.float32(0), surplus, reverse=True)[1]
        labels = jnp.minimum(jax.vmap(harvest.context)(times), contexts - 1)
        visits, *sums = (jax.ops.segment_sum(x, labels, contexts) for x in (seen, surplus, ahead))

        def dot(first: Array, second: Array) -> Array:
            return jnp.sum(first * second * visits) / visits.sum()

        now, ahead = (x / (visits + 1) for x in sums)
        features = [jnp.ones(contexts, jnp.float32)]
        for column in (now, ahead)[: contexts - 1]:
            for earlier in features:
                column -= dot(column, earlier) * earlier
            features.append(column / jnp.sqrt(dot(column, column) + (0.02 * mean) ** 2 + 1e-20))
        # A context matters less the less of the battery its outlook amounts to.
        weight = jnp.minimum(4 * jnp.std(ahead[labels], where=seen > 0) / capacity, 1)
        columns = [features[0], *(weight * jnp.clip(x, -3, 3) for x in features[1:])]
        return cls(capacity, span.astype(jnp.int32), jnp.stack(columns, 1))
