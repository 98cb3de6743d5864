"""The paper's system as a finite model: a second account of `Env.advance`, as events.

The parts of its state are in the order of a policy table: each context, each queue, the battery.
A context or a channel with a single value has no part.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.alias import AliasTable
from esjax.arrays.indexing import lookup
from esjax.interface.event import Change, Event, Parts
from esjax.interface.model import Model
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.laws import Independent
from esjax.model.arrivals.modulated import Chains, ModulatedProcess, chances
from esjax.model.arrivals.process import Process

if TYPE_CHECKING:
    from esjax.model.environment import Env

Fill = Callable[[Parts, Array, Array], Change]  # an `apply`, whose outcome arrives at one buffer
_ROUNDED_DOWN, _ROUNDED_UP, _LOST = range(3)  # the fates of the bits that a node sends


class SharedBattery(Model):
    """What `Env.finite` gives. Its actions are those of the pruned `action_set`."""

    env: "Env"
    splits: tuple[tuple[int, ...], ...]

    def sizes(self) -> dict[str, int]:
        env = self.env
        contexts = {f"context {k}": x.num_contexts for k, x in enumerate(env.processes)}
        channels = {f"channel {k}": x for k, x in enumerate(env.link.states.tolist())}
        queues = {f"queue {k}": x + 1 for k, x in enumerate(env.data_buffers)}
        exogenous = {name: size for name, size in (contexts | channels).items() if size > 1}
        return exogenous | queues | {"energy": env.energy_buffer + 1}

    def reset(self, key: Array) -> Parts:
        return super().reset(key) | {"energy": self.env.battery.initial_energy}

    @property
    def cost_unit(self) -> Array:
        return self.env.cost_unit

    def actions(self) -> np.ndarray:
        return np.array(self.splits)

    def allowed(self, state: Parts, action: Array) -> Array:
        return action.sum() <= state["energy"]

    def act(self, state: Parts, action: Array) -> Change:
        """Spends the energy and charges the ages. It also sends, unless that is left to chance."""
        spent = action.sum()
        cost = self.env.energy_weight * spent
        for node in self.env.age_nodes:
            cost += self._weight(self.env.backlog_weight, node) * state[f"queue {node}"]
        for node in range(self.env.num_nodes) if self._is_certain else ():
            state, info = self._send(node, state, action, _ROUNDED_DOWN)
            cost += info["cost"]
        return state | {"energy": state["energy"] - spent}, {"cost": cost, "energy_used": spent}

    def events(self) -> list[Event]:
        """In order: the sending and the channels' moves, the leakage, the data, and the harvest."""
        env, events = self.env, []
        for node in () if self._is_certain else range(env.num_nodes):
            events.append(Event(partial(self._fates, node), partial(self._send, node)))
            if env.channels and env.channels.sizes[node] > 1:
                events.append(_move(env.channels, node, f"channel {node}"))
        if env.battery.drains:
            events.append(self._leakage())
        fills = (partial(self._arrive, node) for node in range(env.num_nodes))
        for k, process in enumerate(env.data):  # each takes the fills of the next `width` nodes
            events += _arrivals(process, f"context {k}", [*itertools.islice(fills, process.width)])
        harvest, *moves = _arrivals(env.harvest, f"context {len(env.data)}", [self._charge])
        return [*events, self._with_idling(harvest) if env.battery.drains else harvest, *moves]

    @property
    def _is_certain(self) -> bool:
        """Whether the action alone decides the bits sent: no channels, and no random rounding."""
        return self.env.channels is None and not self.env.link.is_random

    def _weight(self, weights: Array, node: int) -> Array:
        return jnp.broadcast_to(weights, self.env.num_nodes)[node]

    def _mean_bits(self, node: int, state: Parts, action: Array) -> Array:
        curve = self.env.first_curves[node] + state.get(f"channel {node}", 0)
        return lookup(self.env.link.mean_bits.astype(np.float32), curve, action[node])

    def _fates(self, node: int, state: Parts, action: Array) -> Array:
        """The chances that a node's bits are rounded down, are rounded up, or are lost."""
        env, channel = self.env, state.get(f"channel {node}", 0)
        success = 1.0 if env.channels is None else lookup(env.channels.success, node, channel)
        bits = self._mean_bits(node, state, action) if env.link.is_random else 0.0
        return jnp.append(success * _rounding(bits), 1 - success)

    def _send(self, node: int, state: Parts, action: Array, fate: Array | int) -> Change:
        """Takes a node's bits off its queue, and charges the backlog. `act` charges an age."""
        bits = jnp.int32(self._mean_bits(node, state, action)) + jnp.int32(fate == _ROUNDED_UP)
        backlog = jnp.maximum(state[f"queue {node}"] - jnp.where(fate == _LOST, 0, bits), 0)
        weight = 0 if node in self.env.age_nodes else self._weight(self.env.backlog_weight, node)
        return state | {f"queue {node}": backlog}, {"cost": weight * backlog}

    def _arrive(self, node: int, state: Parts, action: Array, units: Array) -> Change:
        """Adds units to a node's queue, and charges for those dropped, unless it is an age."""
        offered = state[f"queue {node}"] + units
        queue = jnp.minimum(offered, self.env.data_buffers[node])
        weight = 0 if node in self.env.age_nodes else self._weight(self.env.drop_weight, node)
        return state | {f"queue {node}": queue}, {"cost": weight * (offered - queue)}

    def _charge(self, state: Parts, action: Array, units: Array) -> Change:
        return state | {"energy": jnp.clip(state["energy"] + units, 0, self.env.energy_buffer)}, {}

    def _leakage(self) -> Event:
        """The leak of a share of the charge. Its outcome is 1 if that is rounded up."""
        share = self.env.battery.leakage

        def apply(state: Parts, action: Array, outcome: Array) -> Change:
            return self._charge(state, action, -jnp.int32(share * state["energy"]) - outcome)

        return Event(lambda state, action: _rounding(share * state["energy"]), apply)

    def _with_idling(self, harvest: Event) -> Event:
        """The harvest and the idling as one event, since only their sum is cut off at 0.

        Its outcome is twice the harvest's, plus 1 if the idle energy is rounded up.
        """
        idle = self.env.battery.idle_energy

        def apply(state: Parts, action: Array, outcome: Array) -> Change:
            net = state["energy"] - jnp.int32(idle) - outcome % 2
            return harvest.apply(state | {"energy": net}, action, outcome // 2)

        return Event(lambda *given: jnp.kron(harvest.chances(*given), _rounding(idle)), apply)


def _rounding(amount: Array | float) -> Array:
    """The chances that a stochastic rounding takes the amount down, and up."""
    return jnp.array([1 - amount % 1, amount % 1])


def _arrivals(process: Process, context: str, fills: list[Fill]) -> Iterator[Event]:
    """The events of a process, whose context is the part of this name. The amounts come first."""

    def law(table: AliasTable, row: int, state: Parts, action: Array) -> Array:
        """The law in the table's row for the context, or in `row` if the state has no context."""
        return chances(table, table.entries.shape[-1])[state.get(context, row)]

    if isinstance(process, Independent):
        yield from (Event(partial(law, process.table, row), x) for row, x in enumerate(fills))
    elif isinstance(process, ModulatedProcess):
        yield Event(partial(law, process.amounts, 0), fills[0])
        if process.num_contexts > 1:
            yield _move(process, 0, context)
    elif isinstance(process, AutoregressiveProcess):
        yield _autoregressive(process, context, fills)


def _move(chains: Chains, number: int, part: str) -> Event:
    """A step of the chain with this number, whose mode is this part of the state."""
    return Event(
        lambda state, action: chains.transitions()[number, state[part]],
        lambda state, action, mode: (state | {part: mode}, {}),
    )


def _autoregressive(process: AutoregressiveProcess, context: str, fills: list[Fill]) -> Event:
    """One event for all its buffers. The outcome has a digit for each one's capped noise."""

    def law(state: Parts, action: Array) -> Array:
        pmfs = chances(process.noise, max(process.noise.entries.shape[-1], process.cap + 1))
        capped_pmfs = [jnp.append(pmf[: process.cap], pmf[process.cap :].sum()) for pmf in pmfs]
        return reduce(jnp.kron, capped_pmfs)

    def apply(state: Parts, action: Array, outcome: Array) -> Change:
        noise = jnp.stack(jnp.unravel_index(outcome, (process.cap + 1,) * process.width))
        memory, amounts = process.after(lookup(process.memories, state.get(context, 0)), noise)
        cost = jnp.float32(0)
        for fill, units in zip(fills, amounts):
            state, info = fill(state, action, units)
            cost += info.get("cost", 0)
        next_context = {context: process.context(memory)} if context in state else {}
        return state | next_context, {"cost": cost}

    return Event(law, apply)
