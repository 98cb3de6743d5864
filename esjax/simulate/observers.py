"""Observers, which tell the rollout loop what to keep: totals, a mean cost, or per-slot outputs."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from esjax.arrays.fusion import materialize
from esjax.arrays.rows import each
from esjax.model.environment import Env, Transition
from esjax.simulate.metrics import METRICS, Sums


class Observer:
    """Reduces the slots of a run to a summary, or keeps an output for each slot.

    Its methods see one run, and the loop maps them over a batch. It must hold no JAX arrays.
    """

    has_outputs: ClassVar[bool] = False

    def init(self, env: Env) -> Any:
        """The summary of no slots."""
        return None

    def update(self, summary: Any, env: Env, transition: Transition, t: Array) -> Any:
        """The summary with one more slot, where `t` counts from 0 in each call of `rollout`."""
        return summary

    def output(self, env: Env, transition: Transition) -> Any:
        """What to keep of this slot, if `has_outputs` is set."""
        return None

    def result(self, summary: Any, outputs: Any) -> Any:
        """What `rollout` returns, given the last summary and the outputs stacked by slot."""
        return outputs if self.has_outputs else summary


@dataclasses.dataclass
class PerSlot(Observer):
    """Keeps `function(env, transition)` for every slot. By default that is the whole transition."""

    function: Callable[[Env, Transition], Any] = lambda env, transition: transition
    has_outputs: ClassVar[bool] = True

    def output(self, env: Env, transition: Transition) -> Any:
        return self.function(env, transition)


class Totals(Observer):
    """Sums the term of each metric over the scored slots, in int32.

    The sums cannot overflow within `schedule.BLOCK` slots, so longer runs go block by block.
    """

    def init(self, env: Env) -> Sums:
        return {
            name: jnp.zeros((env.num_nodes,) * metric.per_node, jnp.int32)
            for name, metric in METRICS.items()
            if metric.term and metric.is_summed(env)
        }

    def update(self, summary: Any, env: Env, transition: Transition, t: Array) -> Any:
        weight = jnp.int32(env.is_scored(transition.state)) if env.has_scoring_mask else 1

        def add(total: Array, term: Array) -> Array:
            return total + weight * jnp.int32(term)

        summed = {name: METRICS[name].term for name in summary}
        terms = {name: term(env, transition) for name, term in summed.items() if term}
        return {
            name: each(add, total, terms[name]) if total.ndim else add(total, terms[name])
            for name, total in summary.items()
        }


@dataclasses.dataclass
class MeanCost(Observer):
    """The mean cost of the `counted` slots that follow a warm-up.

    It uses Kahan's compensated summation, since a plain float32 sum stops growing in a long run.
    """

    warmup: int
    counted: int

    def init(self, env: Env) -> tuple[Array, Array]:
        return jnp.float32(0), jnp.float32(0)

    def update(self, summary: Any, env: Env, transition: Transition, t: Array) -> Any:
        total, compensation = summary
        term = materialize(jnp.where(t >= self.warmup, transition.info.cost, 0) + compensation)
        return total + term, term - (total + term - total)

    def result(self, summary: Any, outputs: Any) -> Array:
        return summary[0] / self.counted
