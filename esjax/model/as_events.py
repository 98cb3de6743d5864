"""The paper's system as a finite model: a second account of `Env.advance`, as events.

The parts of its state are in the order of a policy table: each context, each queue, the battery.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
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
from esjax.model.arrivals.modulated import ModulatedProcess
from esjax.model.arrivals.process import Process, chances
from esjax.model.splitting import listed_splits

if TYPE_CHECKING:
    from esjax.model.environment import Env

Fill = Callable[[Parts, Array], Change]  # what some units do when they arrive at one buffer


class SharedBattery(Model):
    """What `Env.finite` gives. Its actions are those of the pruned `action_set`."""

    env: "Env"
    splits: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, env: "Env") -> "SharedBattery":
        for process in env.processes:
            process.check_markov()
        splits = listed_splits(env.link.menus, env.energy_buffer, env.max_senders, copies=4)
        return cls(env, tuple(map(tuple, splits.tolist())))

    def sizes(self) -> dict[str, int]:
        env = self.env
        contexts = {f"context {k}": x.num_contexts for k, x in enumerate(env.processes)}
        channels = {f"channel {k}": x for k, x in enumerate(env.link.states.tolist())}
        queues = {f"queue {k}": x + 1 for k, x in enumerate(env.data_buffers)}
        moving = {name: size for name, size in (contexts | channels).items() if size > 1}
        return moving | queues | {"energy": env.energy_buffer + 1}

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
        spent = action.sum()
        cost = self.env.energy_weight * spent
        for node in self.env.age_nodes:
            cost += self._weight(self.env.backlog_weight, node) * state[f"queue {node}"]
        for node in range(self.env.num_nodes) if self._is_certain else ():
            state, info = self._send(node, state, jnp.int32(self._mean_bits(node, state, action)))
            cost += info["cost"]
        return state | {"energy": state["energy"] - spent}, {"cost": cost, "energy_used": spent}

    def events(self) -> list[Event]:
        env = self.env
        events: list[Event] = []
        if not self._is_certain:
            events += map(self._transmission, range(env.num_nodes))
        if env.battery.drains:
            events.append(Event(self._leak_chances, self._leak))
        fills = (functools.partial(self._arrive, node) for node in range(env.num_nodes))
        for k, process in enumerate(env.data):
            events += _arrivals(process, f"context {k}", [*itertools.islice(fills, process.width)])
        harvest = list(_arrivals(env.harvest, f"context {len(env.data)}", [self._charge]))
        if env.battery.drains:
            harvest[0] = self._with_idling(harvest[0])
        return events + harvest

    @property
    def _is_certain(self) -> bool:
        return self.env.channels is None and not self.env.link.is_random

    def _weight(self, weights: Array, node: int) -> Array:
        return jnp.broadcast_to(weights, self.env.num_nodes)[node]

    def _mean_bits(self, node: int, state: Parts, action: Array) -> Array:
        curve = self.env.first_curves[node] + state.get(f"channel {node}", 0)
        return lookup(self.env.link.mean_bits.astype(np.float32), curve, action[node])

    def _send(self, node: int, state: Parts, bits: Array) -> Change:
        backlog = jnp.maximum(state[f"queue {node}"] - bits, 0)
        weight = 0 if node in self.env.age_nodes else self._weight(self.env.backlog_weight, node)
        return state | {f"queue {node}": backlog}, {"cost": weight * backlog}

    def _transmission(self, node: int) -> Event:
        """Its outcome is 4 * the channel's next state + 2 * lost + rounded up."""
        channels, name = self.env.channels, f"channel {node}"

        def law(state: Parts, action: Array) -> Array:
            fates = jnp.ones(1)
            if channels is not None:
                most = max(channels.sizes)
                fates = chances(channels.table, 2 * most)[node * most + state.get(name, 0)]
            up = self._mean_bits(node, state, action) % 1 if self.env.link.is_random else 0.0
            return jnp.outer(fates, jnp.array([1 - up, up])).ravel()

        def apply(state: Parts, action: Array, outcome: Array) -> Change:
            bits = jnp.int32(self._mean_bits(node, state, action)) + outcome % 2
            moved = {name: outcome // 4} if name in state else {}
            return self._send(node, state | moved, bits * (1 - outcome // 2 % 2))

        return Event(law, apply)

    def _arrive(self, node: int, state: Parts, units: Array) -> Change:
        offered = state[f"queue {node}"] + units
        queue = jnp.minimum(offered, self.env.data_buffers[node])
        weight = 0 if node in self.env.age_nodes else self._weight(self.env.drop_weight, node)
        return state | {f"queue {node}": queue}, {"cost": weight * (offered - queue)}

    def _charge(self, state: Parts, units: Array) -> Change:
        return state | {"energy": jnp.clip(state["energy"] + units, 0, self.env.energy_buffer)}, {}

    def _leak_chances(self, state: Parts, action: Array) -> Array:
        up = self.env.battery.leakage * state["energy"] % 1
        return jnp.array([1 - up, up])

    def _leak(self, state: Parts, action: Array, up: Array) -> Change:
        return self._charge(state, -jnp.int32(self.env.battery.leakage * state["energy"]) - up)

    def _with_idling(self, harvest: Event) -> Event:
        """The harvest and the idling as one event, since only their sum is cut off at 0."""
        whole, up = jnp.divmod(self.env.battery.idle_energy, 1)

        def law(state: Parts, action: Array) -> Array:
            return jnp.outer(harvest.chances(state, action), jnp.array([1 - up, up])).ravel()

        def apply(state: Parts, action: Array, outcome: Array) -> Change:
            net = state["energy"] - jnp.int32(whole) - outcome % 2
            return harvest.apply(state | {"energy": net}, action, outcome // 2)

        return Event(law, apply)


def _arrivals(process: Process, context: str, fills: list[Fill]) -> Iterator[Event]:
    """The events of a process. The first brings the units of its first buffer."""
    if isinstance(process, Independent):
        for row, fill in enumerate(fills):
            yield _drawn(process.table, lambda state, row=row: row, fill)  # type: ignore[misc]
    elif isinstance(process, ModulatedProcess):
        yield _drawn(process.amounts, lambda state: state.get(context, 0), fills[0])
        if process.num_contexts > 1:
            yield _drawn(process.moves, lambda x: x[context], lambda x, k: (x | {context: k}, {}))
    elif isinstance(process, AutoregressiveProcess):
        yield _autoregressive(process, context, fills)
    else:
        process.check_markov()


def _drawn(table: AliasTable, row: Callable[[Parts], Array | int], fill: Fill) -> Event:
    def law(state: Parts, action: Array) -> Array:
        return chances(table, table.entries.shape[-1])[row(state)]

    return Event(law, lambda state, action, units: fill(state, units))


def _autoregressive(process: AutoregressiveProcess, context: str, fills: list[Fill]) -> Event:
    """Its outcome has a digit for the noise of each buffer, which is cut off at the cap."""

    def law(state: Parts, action: Array) -> Array:
        pmfs = chances(process.noise, max(process.noise.entries.shape[-1], process.cap + 1))
        cut = [jnp.append(pmf[: process.cap], pmf[process.cap :].sum()) for pmf in pmfs]
        return functools.reduce(jnp.kron, cut)

    def apply(state: Parts, action: Array, outcome: Array) -> Change:
        noise = jnp.stack(jnp.unravel_index(outcome, (process.cap + 1,) * process.width))
        memory, amounts = process.after(lookup(process.memories, state.get(context, 0)), noise)
        cost = jnp.float32(0)
        for fill, units in zip(fills, amounts):
            state, info = fill(state, units)
            cost += info.get("cost", 0)
        moved = {context: process.context(memory)} if context in state else {}
        return state | moved, {"cost": cost}

    return Event(law, apply)
