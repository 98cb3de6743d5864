"""The picture of what a policy gives each node."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.model.environment import Env
from esjax.policies.base import check_single_policy
from esjax.policies.table import ModelTable, TablePolicy
from esjax.policies.tabulation import tabulate
from esjax.runs.report import figures


def plot_policy(
    policy: Any,
    *,
    env: Env | None = None,
    energy: int | None = None,
    context: int = 0,
    names: Sequence[str] = (),
    ax: Any = None,
) -> Any:
    """A Matplotlib figure of the energy that the first two nodes get, against their queues.

    Args:
      policy: a table, such as `solve(env).policy`, or any deterministic policy without memory.
        Any other queues are taken to be empty.
      env: the system. Only a table can do without it.
      energy: a battery level. By default there are three; with one node, all are shown.
      context: what the arrivals remember, the part of the day and the channels, as `env.context`.
      names: those of the nodes, for the labels.
      ax: Matplotlib axes to draw in, one for each node and battery level shown.
    """
    if isinstance(policy, ModelTable):
        raise checks.InputError("policy: is a model's; plot_policy is for the paper's system alone")
    if not isinstance(policy, TablePolicy):
        if env is None:
            raise checks.InputError("env: is missing; only a table holds its system, so pass it")
        policy = tabulate(policy, env, "look at a run of it from esjax.record")
    check_single_policy(policy)
    nodes, _, battery, contexts, _ = policy.system
    table = np.asarray(policy.actions[checks.count("context", context, 0, contexts - 1)])
    levels = [battery // 2, battery * 5 // 6, battery]
    if energy is not None:
        levels = [checks.count("energy", energy, 0, battery)]
    labels = [figures.literal(x) for x in names] or ["node 0", "node 1"]
    images = {f"energy to {labels[0]}": table[..., 0]}
    if nodes > 1:
        table = table[(slice(None),) * 2 + (0,) * (nodes - 2)]
        images = {
            f"energy to {labels[node]}, battery at {level}": table[:, :, level, node]
            for node in (0, 1)
            for level in levels
        }
    amounts = np.unique([*images.values()])
    figure, panels = figures.panels(len(images), ax=ax)
    for axes, (title, units) in zip(panels, images.items()):
        units = np.ma.masked_less(units.T, 0)  # blank where greedy stands in
        image = axes.imshow(units, origin="lower", vmin=0, vmax=max(amounts[-1], 1), aspect="auto")
        other = f"queue of {labels[1]}" if nodes > 1 else "battery"
        axes.set(xlabel=f"queue of {labels[0]}", ylabel=other, title=title)
        axes.locator_params(integer=True)
    figure.colorbar(image, ax=panels, label="units", ticks=amounts if len(amounts) < 12 else None)
    return figure
