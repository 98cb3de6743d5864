"""Cross-entropy at its defaults on slow systems: `python experiments/learners/slow.py [NAME ...]`.

The defaults were chosen on the named systems and the seeds below 6. The others came afterwards.
"""

import functools
import sys

import jax
import numpy as np

import esjax
from esjax import Poisson


def on_and_off(on: float, off: float, high: float, low: float = 0) -> esjax.MarkovModulated:
    """Poisson arrivals whose mean is `high` for `on` slots and `low` for `off`, on average."""
    moves = [[1 - 1 / on, 1 / on], [1 / off, 1 - 1 / off]]
    return esjax.MarkovModulated(moves, [Poisson(high), Poisson(low)])


def drawn(seed: int) -> esjax.Env:
    """Two nodes and a large battery. By turns the harvest is steady, has spells, or data has."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(0.3, 1.0, 2)
    harvest, (on, off) = rng.uniform(1.2, 2.2) * means.sum(), rng.uniform(100, 800, 2)
    data, energy, share = [Poisson(x) for x in means], Poisson(harvest), on / (on + off)
    if seed % 3 == 1:
        energy = on_and_off(on, off, harvest / share)
    if seed % 3 == 2:
        data[0] = on_and_off(on, off, min(means[0] / share, 2))
    return esjax.make_env(
        data=data,
        energy=energy,
        data_buffer=int(rng.integers(5, 11)),
        energy_buffer=int(rng.integers(200, 700)),
        conversion=esjax.Log(base=2),
        drop_weight=float(rng.choice([0, 2, 5])),
    )


NAMED = {
    "large battery": lambda: esjax.make_env(
        data=[Poisson(0.9), Poisson(0.6)],
        energy=Poisson(2),
        data_buffer=10,
        energy_buffer=400,
        conversion=esjax.Log(base=2),
    ),
    "long nights": lambda: esjax.make_env(
        data=[Poisson(0.5), Poisson(0.3)],
        energy=on_and_off(500, 500, 6),
        data_buffer=6,
        energy_buffer=600,
        drop_weight=5,
    ),
}
SYSTEMS = NAMED | {f"drawn {seed}": functools.partial(drawn, seed) for seed in range(6, 14)}


def main() -> None:
    for name in sys.argv[1:] or SYSTEMS:
        env, (train_key, key) = SYSTEMS[name](), jax.random.split(jax.random.key(0))
        result = esjax.train(env, esjax.CrossEntropy(), train_key, num_seeds=2, curve_points=0)
        best = esjax.solve(env, rtol=2e-3)
        found, least = (  # on the same arrivals
            esjax.evaluate(env, x, key, num_envs=64, steps=200_000, warmup=30_000).cost.mean(-1)
            for x in (result.policy, best.policy)
        )
        gaps = ", ".join(f"{x:.1%}" for x in np.asarray(found / least - 1))
        print(f"{name}: optimum {best.cost:.4g}, {result.steps:,} slots, gaps {gaps}", flush=True)


if __name__ == "__main__":
    main()
