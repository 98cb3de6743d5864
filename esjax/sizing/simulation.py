"""Many designs under the same weather, as one batch: each has its own battery and tariff."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices
from esjax.arrays.indexing import VECTOR, lookup
from esjax.arrays.random_words import fold_each
from esjax.model.arrivals.process import Process
from esjax.model.battery import Battery
from esjax.model.environment import Env, State, Transition
from esjax.policies.base import BuiltinPolicy
from esjax.policies.priced import harvest_context
from esjax.simulate.observers import Totals
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout
from esjax.simulate.schedule import BLOCK
from esjax.sizing.calendar import Calendar
from esjax.sizing.priced_family import Pricing, Shape
from esjax.sizing.targets import Tally

SIZE = 64  # designs in a fleet
_SETTLED = 0.01  # of the battery: a smaller gain of charge in a pass is no drift


class Designs(NamedTuple):
    """One value, or `SIZE` of them, in each array."""

    battery: Any
    capacity: Any  # as in `PricedPolicy`
    shape: Shape
    is_simple: Any  # it sends whenever it can
    run: Any  # designs with the same number meet the same arrivals


class Stretch(NamedTuple):
    """What happened to each design in some slots."""

    queue: Any  # (designs, nodes) totals
    arrived: Any
    dropped: Any
    outage: Any  # (designs,)
    low: Any  # the least charge
    high: Any
    charge: Any  # at the end


class Fleet:
    """The designs, from an empty battery at the start of the record."""

    def __init__(
        self, env: Env, harvest: Process, pricing: Pricing, designs: Designs, key: Array
    ) -> None:
        groups = 1 if devices.vectorized() else math.gcd(jax.device_count(), SIZE // VECTOR)
        designs = jax.tree.map(lambda x: np.broadcast_to(x, SIZE).reshape(groups, -1), designs)
        self.batteries = designs.battery.ravel()
        tariff = pricing.tariff(designs.shape, designs.capacity)
        own = *tariff, designs.capacity, np.where(designs.is_simple, 0, -1)
        self.own = np.int32(designs.battery), *jax.tree.map(np.float32, own)
        env = dataclasses.replace(env, harvest=harvest)
        self.runners = _start(env, key, np.uint32(designs.run))
        env = env.with_processes(x.without_scoring_mask() for x in env.processes)
        self.shared = jax.device_put((env, pricing))

    def advance(self, slots: int) -> Stretch:
        """Runs them on."""
        runners, stretch = _advance(
            jax.device_get(self.runners), self.own, self.shared, np.int32(slots)
        )
        self.runners = runners
        return Stretch(*(np.float64(x).reshape(SIZE, *x.shape[2:]) for x in stretch))

    def months(self, calendar: Calendar) -> Iterator[tuple[int, Stretch]]:
        """Runs them on a month at a time, pass after pass."""
        for month, slots in itertools.cycle(enumerate(np.diff(calendar.edges))):
            yield month, self.advance(slots)

    def settle(self, calendar: Calendar, passes: int) -> Iterator[tuple[int, Stretch]]:
        """The `months` after the first charge has ceased to matter, or after so many passes.

        A battery that has been full has forgotten it. One that has not must have stopped gaining.
        Starting empty can only make a design look worse.
        """
        months, count = self.months(calendar), len(calendar.edges) - 1
        was_full, before = np.zeros(SIZE, bool), np.zeros(SIZE)
        for month, stretch in itertools.islice(months, passes * count):
            was_full |= stretch.high >= self.batteries
            if was_full.all():
                break
            if month == count - 1:
                if np.mean((stretch.charge - before) / self.batteries * ~was_full) < _SETTLED:
                    break
                before = stretch.charge
        return months

    def tally(self, calendar: Calendar, passes: int = 1) -> Tally:
        """Counts a whole pass, after a warm-up of at most so many."""
        counted = dict(itertools.islice(self.settle(calendar, passes), len(calendar.edges) - 1))
        monthly = zip(*(counted[month][:4] for month in sorted(counted)))
        queue, arrived, dropped, outages = (calendar.by_year(np.stack(x)) for x in monthly)
        slots = calendar.by_year(np.diff(calendar.edges))
        return Tally.of(queue, arrived, dropped, outages / slots[:, None])


class _DesignBattery(Battery):
    """A battery whose capacity is traced, so that it can differ between the runs of a batch."""

    capacity: Array


class _DesignPolicy(BuiltinPolicy):
    """The priced policy of one design, whose price follows the harvest's context."""

    pricing: Any
    settings: Any  # the tariff, the sway of its level, the capacity and the MaxWeight setting

    def act(self, env: Env, state: State, words: Array) -> Array:
        tariff, sway, capacity, max_weight = self.settings
        level = tariff.level + sway * lookup(self.pricing.rhythm, harvest_context(env, state))
        tariffs = jnp.stack(tariff._replace(level=level))[None]
        return self.pricing.policy(env, tariffs, capacity, max_weight).act(env, state, words)


class _TotalsAndRange(Totals):
    """Keeps the least and the greatest charge, beside the totals."""

    def init(self, env: Env) -> Any:
        return super().init(env), jnp.int32(env.energy_buffer), jnp.int32(0)

    def update(self, summary: Any, env: Env, transition: Transition, t: Array) -> Any:
        (totals, low, high), charge = summary, transition.next_state.energy
        totals = super().update(totals, env, transition, t)
        return totals, jnp.minimum(low, charge), jnp.maximum(high, charge)


@jax.jit
def _start(env: Env, key: Array, runs: Array) -> RolloutState:
    start = jax.vmap(lambda key: RolloutState.start(env, 0, key), out_axes=-1)
    return jax.vmap(lambda group: start(fold_each(key, group)))(runs)


@devices.program
def _advance(
    runners: RolloutState, own: Any, shared: Any, slots: Array
) -> tuple[RolloutState, Stretch]:
    size = SIZE * 256 * (8 + shared[0].num_words)
    return devices.batch_map(_group, (runners, own), (shared, slots), item_bytes=size)


def _group(item: tuple[RolloutState, Any], common: Any) -> tuple[RolloutState, Stretch]:
    (runners, (capacities, *settings)), ((env, pricing), slots) = item, common
    env = dataclasses.replace(
        env, battery=_DesignBattery(**vars(env.battery) | {"capacity": capacities})
    )
    env_axes = jax.tree.map(lambda x: -1 if x is capacities else None, env)
    axes = BatchAxes(env_axes, _DesignPolicy(None, -1))
    policy, observer = _DesignPolicy(pricing, settings), _TotalsAndRange()

    def block(number: Array, carry: Any) -> Any:
        runners, sums, low, high = carry
        count = jnp.minimum(slots - number * BLOCK, BLOCK)
        runners, (totals, least, most) = rollout(env, policy, runners, count, observer, axes)
        sums = jax.tree.map(lambda x, y: x + jnp.float32(y), sums, totals)
        return runners, sums, jnp.minimum(low, least), jnp.maximum(high, most)

    charge = runners.state.energy
    zeros = jax.vmap(lambda _: jax.tree.map(jnp.float32, Totals().init(env)), out_axes=-1)(charge)
    start = runners, zeros, charge, charge
    runners, sums, low, high = lax.fori_loop(jnp.int32(0), -(-slots // BLOCK), block, start)
    rows = sums["queue"].T, sums["arrived"].T, sums["dropped"].T
    outages = sums.get("outage", jnp.zeros_like(charge))
    return runners, Stretch(*rows, outages, low, high, runners.state.energy)
