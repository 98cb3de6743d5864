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

from esjax.arrays import devices, loops
from esjax.arrays.indexing import VECTOR, lookup
from esjax.arrays.random_words import fold_each
from esjax.model.arrivals.process import Process
from esjax.model.environment import Env
from esjax.policies.priced import harvest_context
from esjax.simulate import rollout
from esjax.simulate.metrics import Totals
from esjax.simulate.rollout import RolloutState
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
        processes = (*env.processes[:-1], harvest)
        self.runners = _start(
            dataclasses.replace(env, processes=processes), key, np.uint32(designs.run)
        )
        env = dataclasses.replace(env, processes=tuple(x.unmarked() for x in processes))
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


@jax.jit
def _start(env: Env, key: Array, runs: Array) -> RolloutState:
    return jax.vmap(lambda group: rollout.start(env, 0, fold_each(key, group)))(runs)


@devices.program
def _advance(
    runners: RolloutState, own: Any, shared: Any, slots: Array
) -> tuple[RolloutState, Stretch]:
    size = SIZE * 256 * (8 + shared[0].num_words)
    return devices.batch_map(_group, (runners, own), (shared, slots), item_bytes=size)


def _group(item: tuple[RolloutState, Any], common: Any) -> tuple[RolloutState, Stretch]:
    (runners, own), (shared, slots) = item, common
    charge = runners.state.energy
    zeros = jax.vmap(lambda _: Totals.zeros(shared[0]), out_axes=-1)(charge)

    def block(number: Array, carry: Any) -> Any:
        runners, sums, ends = carry
        count = jnp.minimum(slots - number * BLOCK, BLOCK)
        runners, totals, ends = loops.in_lanes(
            _slot, (runners, zeros, ends), (shared, own), count, axes=(-1, (None, -1))
        )
        return runners, jax.tree.map(lambda x, y: x + jnp.float32(y), sums, totals), ends

    start = runners, jax.tree.map(jnp.float32, zeros), (charge, charge)
    runners, sums, ends = lax.fori_loop(jnp.int32(0), -(-slots // BLOCK), block, start)
    outages = jnp.zeros_like(charge) if sums.outage is None else sums.outage
    rows, (low, high) = (sums.queue.T, sums.arrived.T, sums.dropped.T), ends
    return runners, Stretch(*rows, outages, low, high, runners.state.energy)


def _slot(carry: Any, given: Any, _: Array) -> Any:
    runner, totals, (low, high) = carry
    (env, pricing), (battery, tariff, sway, capacity, max_weight) = given
    level = tariff.level + sway * lookup(pricing.rhythm, harvest_context(env, runner.state))
    tariffs = jnp.stack(tariff._replace(level=level))[None]
    after, _, info = runner.step(env, pricing.policy(env, tariffs, capacity, max_weight).act)
    # The system has the largest battery, and a smaller one differs only in what it spills.
    charge = jnp.minimum(after.state.energy, battery)
    after = after._replace(state=after.state._replace(energy=charge))
    ends = jnp.minimum(low, charge), jnp.maximum(high, charge)
    return after, totals.add(env, runner.state, info), ends
