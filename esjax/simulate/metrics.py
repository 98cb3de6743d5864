"""The table of metrics. To add a metric, add an entry at the end of `METRICS`.

The sums that a rollout keeps, the fields of `Metrics` and `NodeMetrics`, and the columns of the
result tables all follow from the table.
"""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from esjax.arrays.pytree import short_repr
from esjax.arrays.rows import each, masked, total
from esjax.model.environment import Env, State, Transition

Sums = dict[str, Any]  # sums or means over slots, by the name of the metric


@dataclasses.dataclass(frozen=True)
class Metric:
    """How one long-run average is computed. It has one of the first four attributes.

    Attributes:
      term: `term(env, transition)` is a whole number from 0 to 2^20, whose mean per slot is the
        metric. Whole numbers are summed exactly, however long the run is.
      difference: the names of two metrics with terms, to be subtracted. That is done on
        the exact sums, since it would lose digits in float32.
      formula: `formula(env, means)` is a linear function of metrics with a term or a difference.
      ratio: the names of a numerator and a denominator, each pooled before dividing.
      unit: `unit(env)` is a constant that divides the ratio.
      per_node: whether there is a value for each node. The system's value pools the nodes.
      is_public: whether it is a field of `Metrics` and a result column.
      is_summed: whether a system needs the term summed. If not, see `complete`.
      applies: whether it means anything in a system. If not, it is 0 and has no result column.
      largest_term: the most that one slot's arrivals add to the sum. It sets the least width of a
        confidence interval, which matters when a rare event was never seen.
    """

    term: Callable[[Env, Transition], Any] | None = None
    difference: tuple[str, str] | None = None
    formula: Callable[[Env, Sums], Array] | None = None
    ratio: tuple[str, str] | None = None
    unit: Callable[[Env], int] | None = None
    per_node: bool = True
    is_public: bool = True
    is_summed: Callable[[Env], bool] = lambda env: True
    applies: Callable[[Env], bool] = lambda env: True
    largest_term: Callable[[Env], float] = lambda env: 0.0


def _largest_arrival(env: Env) -> float:
    return max(1, *(process.largest() for process in env.data))


def _largest_harvest(env: Env) -> float:
    return max(1, env.harvest.largest())


def _largest_cost(env: Env) -> float:
    weight = float(max(env.backlog_weight.max(), env.drop_weight.max()))
    return max(_largest_arrival(env) * weight, float(env.energy_weight))


def _data_only(env: Env, row: Array) -> Array:
    """A row with 0 in place of each age node's entry."""
    return masked(~env.is_age, row) if env.age_nodes else row


def _age_term(term: Callable[[Env, Transition], Any], **options: Any) -> Metric:
    """A metric that is 0 at each node with a queue, and that only a system with ages sums."""
    return Metric(
        lambda env, x: masked(env.is_age, jnp.int32(term(env, x))),
        is_summed=_has_ages,
        applies=_has_ages,
        **options,
    )


def _has_ages(env: Env) -> bool:
    return bool(env.age_nodes)


def _has_mask(env: Env) -> bool:
    return env.has_scoring_mask


def _drains(env: Env) -> bool:
    return env.battery.drains


METRICS = {
    "cost": Metric(
        formula=lambda env, x: env.cost(
            x["backlog"] + x["summed_age"], x["energy_used"], x["dropped"]
        ),
        largest_term=_largest_cost,
    ),
    "normalized_cost": Metric(
        ratio=("cost", "slots"), unit=lambda env: env.data_buffer, per_node=False
    ),
    "queue": Metric(lambda env, x: _data_only(env, x.state.queues), largest_term=_largest_arrival),
    "delay": Metric(ratio=("queue", "admitted")),
    "arrived": Metric(lambda _, x: x.info.arrived, largest_term=_largest_arrival),
    "sent": Metric(
        lambda env, x: _data_only(env, x.info.sent),
        is_summed=lambda env: _has_mask(env) or _has_ages(env),
        largest_term=_largest_arrival,
    ),
    "dropped": Metric(lambda _, x: x.info.dropped, largest_term=_largest_arrival),
    "energy_used": Metric(lambda _, x: x.info.used, largest_term=_largest_harvest),
    "spilled": Metric(lambda _, x: x.info.spilled, per_node=False, largest_term=_largest_harvest),
    "infeasible": Metric(lambda _, x: ~x.info.feasible, per_node=False, largest_term=lambda _: 1),
    "loss": Metric(ratio=("dropped", "arrived")),
    "outage": Metric(
        lambda _, x: x.info.outage, per_node=False, is_summed=_drains, largest_term=_drains
    ),
    "wasted": Metric(
        lambda _, x: x.info.wasted, per_node=False, is_summed=_drains, largest_term=_drains
    ),
    "slots": Metric(lambda _, x: 1, per_node=False, is_public=False, is_summed=_has_mask),
    "admitted": Metric(difference=("arrived", "dropped"), is_public=False),
    "backlog": Metric(difference=("queue", "sent"), is_public=False),
    "age": Metric(ratio=("summed_age", "age_nodes"), applies=_has_ages),
    "peak_age": Metric(ratio=("age_at_updates", "updates"), applies=_has_ages),
    "updates": _age_term(lambda _, x: x.info.sent, largest_term=_has_ages),
    "age_capped": Metric(ratio=("at_age_cap", "age_nodes"), applies=_has_ages),
    "age_nodes": _age_term(lambda _, x: 1, is_public=False),
    "summed_age": _age_term(lambda _, x: x.state.queues, is_public=False),
    "age_at_updates": _age_term(
        lambda _, x: each(jnp.multiply, x.state.queues, x.info.sent), is_public=False
    ),
    "at_age_cap": _age_term(
        lambda env, x: each(jnp.equal, x.state.queues, env.link.buffers), is_public=False
    ),
}
COLUMNS = tuple(name for name, metric in METRICS.items() if metric.is_public)
NODE_COLUMNS = tuple(name for name in COLUMNS if METRICS[name].per_node)


def columns(envs: Sequence[Env], *, per_node: bool = False) -> list[str]:
    """The result columns of a study of these systems."""
    names = NODE_COLUMNS if per_node else COLUMNS
    return [name for name in names if any(map(METRICS[name].applies, envs))]


# In the first release `nodes` was the last field of `Metrics`, so later fields follow it.
_FIRST, _LATER = COLUMNS[: COLUMNS.index("loss")], COLUMNS[COLUMNS.index("loss") :]
_namedtuple: Any = collections.namedtuple  # type checkers cannot follow computed field names
_MetricFields: Any = _namedtuple(
    "Metrics", (*_FIRST, "nodes", *_LATER), defaults=[None] * len(_LATER)
)
_NodeFields: Any = _namedtuple("NodeMetrics", NODE_COLUMNS)


class NodeMetrics(_NodeFields):
    """The fields of `Metrics` that exist for each node: (..., nodes) float32."""

    __slots__ = ()
    __repr__ = short_repr


class Metrics(_MetricFields):
    """Means per slot, summed over the nodes: float32, with one entry for each environment.

    Attributes:
      cost: the weighted sum of backlog, energy used and data dropped.
      normalized_cost: the cost divided by the largest `data_buffer`, which is the paper's y axis.
      queue: the data held at the start of a slot.
      delay: in slots, by Little's law: the queue divided by the rate of admitted data.
      arrived: the data that arrived, the dropped included.
      sent: the data that got through.
      dropped: the data lost to a full queue.
      energy_used: the energy spent on sending.
      spilled: the harvest lost to a full battery.
      infeasible: the share of slots whose action had to be cut down.
      nodes: the `NodeMetrics`.
      loss: dropped / arrived.
      outage: the share of slots in which the battery could not cover its leakage and idling.
      wasted: the energy lost to leakage and idling.
      age: the age of information at the start of a slot, averaged over the age nodes.
      peak_age: the mean age at which their updates get through.
      updates: the updates that got through. They are no part of `sent`.
      age_capped: the share of the age nodes' slots in which the age stood at its cap.
    """

    __slots__ = ()
    __repr__ = short_repr


def complete(totals: Sums, first: State, last: State, slots: Array) -> Sums:
    """Adds the sums that follow from the `Totals` of the slots that led from `first` to `last`.

    If every slot is scored, the loop saves itself the counting of slots and of the data sent:
    what was admitted and is no longer queued must have been sent.
    """
    sent = totals["arrived"] - totals["dropped"] + first.queues - last.queues
    sums = {"sent": sent, "slots": jnp.full_like(last.energy, slots)} | totals
    differences = {name: x.difference for name, x in METRICS.items() if x.difference}
    return sums | {name: sums[plus] - sums[minus] for name, (plus, minus) in differences.items()}


def pooled(env: Env, sums: Sums) -> Sums:
    """For each metric that is not a ratio, its sum over all nodes, in one run's float32 sums."""
    values = _with_formulas(env, sums)
    return {name: total(x) if x.ndim else x for name, x in values.items()}


def summarize(env: Env, sums: Sums) -> Metrics:
    """The metrics of one run, from its completed sums in float32."""
    means = {name: x / sums["slots"] for name, x in sums.items()}

    def column(name: str, values: Sums) -> Array:
        if not METRICS[name].ratio:
            return values[name]
        top, bottom = as_ratio(name, env, values | {"slots": 1})
        # 0 / 0 counts as 0: the delay is 0 if nothing waits, and infinite if nothing is admitted.
        return jnp.where(top > 0, top / bottom, 0)

    by_node, overall = _with_formulas(env, means), pooled(env, means)
    nodes = NodeMetrics(*(column(name, by_node) for name in NODE_COLUMNS))
    return Metrics(nodes=nodes, **{name: column(name, overall) for name in COLUMNS})


def as_ratio(name: str, env: Env, values: Mapping[str, Any]) -> tuple[Any, Any]:
    """The numerator and the denominator of any metric, so that runs can be pooled before dividing.

    `values` holds either sums and their "slots", or means per slot. It needs only public metrics.
    """

    def value(name: str) -> Any:
        if name not in values and (pair := METRICS[name].difference):
            return values[pair[0]] - values[pair[1]]
        return values.get(name, 1) if name == "slots" else values[name]

    metric = METRICS[name]
    numerator, denominator = metric.ratio or (name, "slots")
    if numerator not in values:  # it is private, so it is recovered from the ratio itself
        weight = values.get(denominator, 1)
        return values[name] * weight, weight
    top, bottom = value(numerator), value(denominator)
    return top, bottom * metric.unit(env) if metric.unit else bottom


def _with_formulas(env: Env, sums: Sums) -> Sums:
    """Adds the metrics that have formulas, and zeros for those that this system did not sum."""
    terms = {name: x for name, x in METRICS.items() if x.term}
    sums = {
        name: jnp.zeros((env.num_nodes,) * x.per_node, jnp.float32) for name, x in terms.items()
    } | sums
    return sums | {name: x.formula(env, sums) for name, x in METRICS.items() if x.formula}
