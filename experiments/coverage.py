"""How often the default 95% intervals of `evaluate` and `compare` hold the exact cost.

The systems are random, with slow modes, large batteries and heavy load. Give their number, and
the first one's seed: `python experiments/coverage.py 40 0`.
"""

import sys
from typing import Any

import jax
import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg

import esjax
from esjax.runs.report.statistics import interval

BUFFER = 12


def spend(hurry: Any, queue: Any, charge: Any) -> Any:
    """Two units buy one bit. Seven buy two, which is worth it only above a queue of `hurry`."""
    return 2 * (queue > 0) * (charge >= 2) + 5 * (queue > hurry) * (charge >= 7)


def rule(hurry: Any, env: esjax.Env, state: esjax.State, key: jax.Array) -> jax.Array:
    """`spend` as a policy."""
    return spend(hurry, state.queues, state.energy)


def filling(size: int, mean: float) -> sparse.csr_array:
    """The transition matrix of a buffer that gets Poisson arrivals."""
    level, amount = np.indices((size + 1, 30)).reshape(2, -1)
    places = level, np.minimum(level + amount, size)
    return sparse.csr_array((stats.poisson.pmf(amount, mean), places))


def case(seed: int) -> tuple[esjax.Env, jax.tree_util.Partial, float]:
    """One node whose traffic needs 70% to 110% of the harvest, a rule, and its exact cost.

    The cost comes from a linear solve that shares no code with esjax.
    """
    rng = np.random.default_rng(seed)
    dusk, dawn = 10 ** rng.uniform(-6.5, -2) * rng.uniform(0.3, 1, 2)
    moves = np.array([[1 - dusk, dusk], [dawn, 1 - dawn]])
    harvests, battery = (rng.uniform(1.5, 3), rng.uniform(0, 1)), int(rng.choice([30, 300, 1000]))
    rate = rng.uniform(0.7, 1.1) * np.average(harvests, weights=[dawn, dusk]) / 2
    hurry = int(rng.integers(1, BUFFER))
    env = esjax.make_env(
        data=[esjax.Poisson(rate)],
        energy=esjax.MarkovModulated(moves, [esjax.Poisson(x) for x in harvests]),
        data_buffer=BUFFER,
        energy_buffer=battery,
        initial_energy=int(rng.choice([0, battery])),
    )

    charge, queue = np.indices((battery + 1, BUFFER + 1)).reshape(2, -1)
    spent = spend(hurry, queue, charge)
    backlog = queue - np.log1p(spent).astype(int)
    left = (charge - spent) * (BUFFER + 1) + backlog
    slots = (sparse.kron(filling(battery, x), filling(BUFFER, rate), "csr")[left] for x in harvests)
    chain = sparse.vstack([sparse.kron(row[None], slot) for row, slot in zip(moves, slots)])
    # With a discount this slight, the weight of each state is its long-run share.
    balance = sparse.eye(chain.shape[0]) - (1 - 1e-12) * chain.T
    shares = linalg.spsolve(balance.tocsc(), np.ones(chain.shape[0]))
    exact = np.average(np.tile(backlog, 2), weights=shares)
    return env, jax.tree_util.Partial(rule, np.int32(hurry)), exact


def main(count: int = 40, first: int = 0) -> None:
    """Prints a line for each system, and then the counts."""
    held = {"evaluate": 0, "compare": 0}
    for seed in range(first, first + count):
        env, policy, exact = case(seed)
        row = esjax.compare(env, {"rule": policy}, seed=seed, progress=False).summary.iloc[0]
        found = {
            "evaluate": interval(esjax.evaluate(env, policy, jax.random.key(seed)).cost),
            "compare": (row.cost, row.cost_ci95),
        }
        line = f"{seed:3} exact {exact:7.4f}"
        for name, (cost, half) in found.items():
            held[name] += (is_held := bool(abs(cost - exact) <= half))
            line += f"  {name} {cost:7.4f} +/- {half:.4f} {'    ' if is_held else 'miss'}"
        print(line, flush=True)
    print(", ".join(f"{name} holds {hits} of {count}" for name, hits in held.items()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
