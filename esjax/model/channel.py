"""Finite-state Markov channels: each node's chain scales its energy and may lose what it sends."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import alias, checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.indexing import ravel
from esjax.arrays.pytree import Pytree, is_traced, static
from esjax.model.arrivals.modulated import Chains, chances, periods
from esjax.model.arrivals.process import Outcomes

MAX_STATES = 64

Numbers = Sequence[float] | np.ndarray | Array


class Channel(Pytree):
    """A node's radio link: a chain that starts in state 0, and whose state the controller sees.

    Attributes:
      gains: in state c, T units of energy send G(gains[c] * T) bits. They are 1 by default.
      success: the chance that those bits get through, for all states or for each. Otherwise they
        stay queued, and the energy is spent all the same.
      transition: `transition[c][k]` is the chance that state k follows state c.
      probabilities: in place of that, the chance of each state, drawn anew in each slot.

    Example:
      >>> good_or_bad = esjax.Channel(gains=[1.5, 0.25], transition=[[0.9, 0.1], [0.2, 0.8]])
      >>> lossy = esjax.Channel(success=0.7)
    """

    gains: Any = static(default=None)
    success: Numbers | ArrayLike = 1.0
    transition: Sequence[Numbers] | np.ndarray | Array | None = None
    probabilities: Numbers | None = None

    def __post_init__(self) -> None:
        if is_traced(self.gains):
            raise checks.InputError("gains: cannot be traced, since they fix the action sets")
        xp = jnp if is_traced((self.success, self.transition, self.probabilities)) else np
        success = xp.asarray(checks.reals("success", self.success, high=1.0))
        if self.transition is not None and self.probabilities is not None:
            raise checks.InputError("probabilities: stand in place of transition; leave out one")
        if self.probabilities is not None:
            self._set(probabilities=checks.distribution("probabilities", self.probabilities))
        elif self.transition is not None:
            self._set(transition=checks.distribution("transition", self.transition, ndim=2))
        name = "probabilities" if self.transition is None else "transition"  # the one to blame
        shape = self.moves.shape
        gains = 1.0 if self.gains is None else checks.as_typed(self.gains)
        gains = np.asarray(checks.reals("gains", gains, high=1e12))
        count = max(gains.size, success.size)
        if count > 1 and self.transition is None and self.probabilities is None:
            raise checks.InputError(
                f"transition: is missing; give it, or probabilities, for the {count} states"
            )
        if shape != (shape[-1],) * 2 or shape[-1] > MAX_STATES:
            wanted = f"a square matrix of at most {MAX_STATES} states"
            raise checks.refuse(name, wanted, getattr(self, name))
        for field, values in (("gains", gains), ("success", success)):
            if values.shape not in ((), shape[-1:]):
                wanted = f"one number for each of the {shape[-1]} states in {name}"
                raise checks.refuse(field, wanted, getattr(self, field))
        self._set(gains=tuple(np.broadcast_to(gains, shape[-1:]).tolist()))
        self._set(success=xp.broadcast_to(success, shape[-1:]))

    @classmethod
    def rayleigh(
        cls,
        states: int,
        doppler: ArrayLike | None = None,
        mean_gain: float = 1.0,
        success: Numbers | ArrayLike = 1.0,
    ) -> "Channel":
        """Rayleigh fading, cut into equally likely states from the worst to the best.

        Each state has its mean power gain. The chain moves to a neighbouring state at the level
        crossing rate, which is accurate only if the fading is slow compared with a slot.

        Args:
          states: how many states the chain has.
          doppler: the largest Doppler shift, in cycles per slot. With None, slots are independent.
          mean_gain: the mean of the gains.
          success: the chance that what is sent gets through, for all states or for each.
        """
        count = checks.count("states", states, high=MAX_STATES)
        # The power is exponential with mean 1. A state begins at a level, with this share above it.
        share_above = 1 - np.arange(count) / count
        levels = -np.log(share_above)
        # (1 + x) e^-x is the integral of the power above x, so its steps give each state's mean.
        gains = -np.diff((1 + levels) * share_above, append=0) * count
        gains *= checks.reals("mean_gain", mean_gain, high=1e9, ndim=0, above=True)
        if doppler is None:
            return cls(gains, success, probabilities=np.full(count, 1 / count))
        # Each inner level is crossed sqrt(2 pi x) e^-x times for a unit of Doppler shift. Over a
        # state's chance, 1 / count, that is the rate of the move across it in either direction.
        crossings = (np.sqrt(2 * np.pi * levels) * share_above * count)[1:]
        rates = np.diag(crossings, 1) + np.diag(crossings, -1)
        rates -= np.diag(rates.sum(1))
        doppler = checks.reals("doppler", doppler, ndim=0, above=True)
        if not is_traced(doppler) and doppler * -rates.min() > 1:
            raise checks.InputError(
                f"doppler: above {-1 / rates.min():.3g}, fading skips some of {count} states in a "
                "slot; use fewer states, or leave doppler out to make slots independent"
            )
        return cls(gains, success, doppler * rates + np.eye(count))

    @property
    def moves(self) -> Any:
        """The transition matrix: `probabilities` in each row, or [[1]] if neither was given."""
        given = self.probabilities if self.transition is None else self.transition
        xp = jnp if is_traced(given) else np
        moves = xp.asarray([1.0] if given is None else given)
        return xp.tile(moves, (len(moves), 1)) if moves.ndim == 1 else moves


class Channels(Chains):
    """The channels of all nodes. The memory holds their states, and a sample is 1 for a loss."""

    table: AliasTable  # a row for each node and state; a draw is 2 * next state + lost
    success: Array  # (nodes, most states) float32, for policies that may know it
    sizes: tuple[int, ...] = static()

    @classmethod
    def of(cls, channels: Sequence[Channel]) -> "Channels":
        """The process of one channel for each node. One with fewer states repeats its last."""
        sizes = tuple(len(channel.gains) for channel in channels)
        most_states = max(sizes)
        columns = 1 << (2 * most_states - 1).bit_length()  # a power of 2 that holds every draw
        rows, success = {}, {}
        for channel in dict.fromkeys(channels):
            xp = jnp if is_traced(channel) else np
            # `fates` is P(lost | state), and `laws` is P(2 * next state + lost | state).
            fates = xp.stack([xp.asarray(channel.success), 1 - xp.asarray(channel.success)], 1)
            laws = (channel.moves[:, :, None] * fates[:, None]).reshape(len(fates), -1)
            states = np.arange(most_states).clip(max=len(fates) - 1)
            rows[channel] = alias.pack_rows(laws, columns)[states]
            success[channel] = fates[states, 0]
        xp = jnp if is_traced(channels) else np
        table = AliasTable(jnp.asarray(xp.concatenate([rows[x] for x in channels])))
        return cls(table, jnp.asarray(xp.stack([success[x] for x in channels]), jnp.float32), sizes)

    @property
    def width(self) -> int:
        return len(self.sizes)

    @property
    def num_contexts(self) -> int:
        return math.prod(self.sizes)

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def memories(self) -> np.ndarray:
        return np.stack(np.unravel_index(np.arange(self.num_contexts), self.sizes), 1)

    @property
    def highest_memory(self) -> Array:
        return jnp.int32(self.sizes) - 1

    def modes(self, memory: Array) -> Array:
        return memory

    def transitions(self) -> Array:
        most = max(self.sizes)
        joint = chances(self.table, 2 * most).reshape(self.width, most, most, 2)
        return joint.sum(-1)  # over whether the bits are lost

    def context(self, memory: Array) -> Array:
        return ravel(memory, self.sizes)

    def cycle(self) -> int:
        return math.lcm(*periods(self.table, max(self.sizes), draws_per_mode=2))

    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        first_rows = np.arange(self.width, dtype=np.int32) * max(self.sizes)
        draws = self.table.sample(first_rows + memory, words)
        return draws >> 1, draws & 1  # the next state, and whether the bits are lost

    def outcomes(self) -> list[Outcomes]:
        """The transitions of each node's chain. A channel feeds no buffer, so it has no amounts."""
        laws = []
        for joint in self._joints():
            moves = joint.sum(2)
            now, after = np.nonzero(moves)
            no_amounts = np.zeros((len(now), 0), int)
            laws.append(Outcomes(len(moves), now, after, no_amounts, moves[now, after]))
        return laws

    def exact_success(self) -> list[np.ndarray]:
        """By node and state, the success probability after the rounding of the alias table."""
        return [joint[..., 0].sum(1) for joint in self._joints()]

    def _joints(self) -> Iterator[np.ndarray]:
        """For each node, P(next state, lost | state): (states, states, 2)."""
        for rows, size in zip(np.split(np.asarray(self.table.entries), self.width), self.sizes):
            laws = [np.pad(law, (0, 2 * size - len(law))) for law in map(alias.unpack, rows[:size])]
            yield np.reshape(laws, (size, size, 2))
