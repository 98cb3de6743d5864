"""A lower bound on the cost of any policy, for systems too large to solve.

No policy spends more on average than the harvest that fits in the battery. Put a price on energy
in place of that limit, and the nodes no longer interact. For any price,

    optimum >= sum over parts of (the part's least cost at that price) - price * mean harvest.

A part is one node with no battery or, where that is small enough to solve, a few nodes with the
whole battery to themselves.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.arrays.memory import check_fits
from esjax.exact import backup, problem
from esjax.exact.iteration import iterate, slack
from esjax.exact.problem import Layout, Source
from esjax.exact.sweeps import NUMPY_STATES, Sweep
from esjax.model.autoregressive import AutoregressiveProcess
from esjax.model.environment import Env
from esjax.model.laws import Independent
from esjax.model.process import Outcomes, Process

_WEIGHTS = ("backlog_weight", "energy_weight", "drop_weight")
_NODE_STATES = 4096  # of one node with its arrival memory
_GROUPED_NODES = 8  # the most for which groups are solved
_SWEEPS = 400  # for one part at one price; stopping early only loosens the bound

Residual = Callable[[np.ndarray, Any], np.ndarray]


def lower_bound(env: Env, *, group_size: int = 2) -> float:
    """A number that the long-run cost of no policy is below.

    Args:
      env: a single environment.
      group_size: with at most 8 nodes, up to this many are also solved together against the real
        battery, which is tighter and slower. 0 uses the price alone.
    """
    problem.check_markov(env)
    # With weights that add up to 1, the prices and tolerances below suit any system.
    weights = {name: float(getattr(env, name)) for name in _WEIGHTS}
    scale = sum(weights.values()) or 1.0
    unit = dataclasses.replace(env, **{name: weight / scale for name, weight in weights.items()})  # type: ignore[arg-type]
    return scale * _bound(unit, group_size)


def _bound(env: Env, group_size: int) -> float:
    group_size = checks.count("group_size", group_size, low=0, high=1024)
    size = 32 * (env.data_buffer + 1) ** 2 * env.num_nodes
    check_fits("data_buffer", "the nodes' matrices", size, "use coarser units of data")
    (harvest,) = env.processes[-1].outcomes()
    laws = [law for process in env.processes[:-1] for law in _node_laws(env, process)]
    keys = [tuple(np.asarray(field).tobytes() for field in law) for law in laws]
    alone = [_node(env, law, keys.count(key)) for key, law in dict(zip(keys, laws)).items()]

    budget = env.processes[-1].mean(env.energy_buffer) * (1 + 1e-8)
    bound = _best_price(alone, budget)
    if any(max(process.blocks) > 1 for process in env.processes):
        group_size = min(group_size, 1)  # a group takes its nodes' arrivals to be independent
    if env.num_nodes <= _GROUPED_NODES and not env.link.is_random:
        for size in range(min(group_size, env.num_nodes), 0, -1):
            groups = [laws[start : start + size] for start in range(0, len(laws), size)]
            layouts = [_layout(env, harvest, group) for group in groups]
            if all(x.size <= NUMPY_STATES and x.kernel_size <= 1e6 for x in layouts):
                parts = [_group(env, harvest, group) for group in groups]
                return max(bound, _best_price(parts, budget), 0.0)
    return max(bound, 0.0)


class _Part:
    """A lower bound on a part's least cost at any price. Each price starts from the last."""

    def __init__(
        self, at: Callable[[float], Residual], size: int, states: Any, copies: int
    ) -> None:
        self.at, self.values, self.states, self.copies = at, np.zeros(size), states, copies

    def __call__(self, price: float) -> float:
        best = -math.inf
        iterates = iterate(self.at(price), self.values, self.states)
        for values, low, high, *_ in itertools.islice(iterates, _SWEEPS):
            if low > best:
                best, self.values = low, values
            if high - low <= 1e-5 * max(low, 0.1):
                break
        return self.copies * (best - slack(self.values, best, _GROUPED_NODES + 1, self.states))


def _node(env: Env, law: Outcomes, copies: int) -> _Part:
    source, shape = problem.node_source(env, law), (law.num_contexts, env.data_buffer + 1)

    def at(price: float) -> Residual:
        def residual(values: np.ndarray, spare: Any) -> np.ndarray:
            means = (source.kernel @ values + source.cost).reshape(shape)
            least = backup.serve_alone(means, env.link, float(env.energy_weight) + price)
            return least.ravel() - values

        return residual

    states = problem.closed_states(shape, law).ravel()
    return _Part(at, len(states), None if states.all() else states, copies)


def _layout(env: Env, harvest: Outcomes, laws: Sequence[Outcomes]) -> Layout:
    queues = ((law.num_contexts, env.data_buffer + 1) for law in laws)
    return Layout(((harvest.num_contexts, env.energy_buffer + 1), *queues))


def _group(env: Env, harvest: Outcomes, laws: Sequence[Outcomes]) -> _Part:
    layout = _layout(env, harvest, laws)
    battery, *nodes = problem.sources(env, [harvest, *laws])
    room = np.indices(layout.sources[0])[1].ravel()

    def at(price: float) -> Residual:
        return Sweep(
            env.link, layout, [Source(battery.kernel, battery.cost + price * room), *nodes]
        )

    return _Part(at, layout.size, problem.possible_states(layout, [harvest, *laws]), 1)


def _best_price(parts: Sequence[_Part], budget: float) -> float:
    """The highest bound. It is concave in the price, so a golden-section search finds it."""
    tried: dict[float, float] = {}

    def bound(price: float) -> float:
        if price not in tried:
            tried[price] = sum(part(price) for part in parts) - price * budget
        return tried[price]

    if bound(1e-3) <= bound(0.0):
        return bound(0.0)
    before, middle, after = 0.0, 1e-3, 4e-3
    while bound(after) > bound(middle) and after < 1e12:
        before, middle, after = middle, after, 4 * after
    for _ in range(16):
        wide, narrow = (after, before) if after - middle > middle - before else (before, after)
        probe = middle + 0.382 * (wide - middle)
        ends = (middle, wide) if bound(probe) > bound(middle) else (narrow, probe)
        middle = max(middle, probe, key=bound)
        before, after = sorted(ends)
    return max(tried.values())


def _node_laws(env: Env, process: Process) -> list[Outcomes]:
    """The arrivals at each node of a process, with the context of the whole process."""
    if isinstance(process, AutoregressiveProcess) and not _small(env, process):
        # The noise alone is never more than the arrivals, and less data never costs more.
        noise = Independent(process.noise).outcomes()
        return [law._replace(amounts=np.minimum(law.amounts, process.cap)) for law in noise]
    return [
        law._replace(amounts=law.amounts[:, [node]])
        for law in process.outcomes()
        for node in range(law.amounts.shape[1])
    ]


def _small(env: Env, process: AutoregressiveProcess) -> bool:
    vectors = (process.cap + 1) ** process.width
    return vectors <= 20_000 and process.num_contexts * (env.data_buffer + 1) <= _NODE_STATES
