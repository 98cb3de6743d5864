"""How close the lower bound and the default table learners come to the optimum, by exact costs."""

import jax
import numpy as np
from run import system

import esjax
from esjax.runs import startup

SYSTEMS = [([mean, 1], 13, 14, 14) for mean in (0, 0.5, 1, 1.5, 2, 2.5)] + [([2, 1], 25, 30, 30)]
LEARNERS = (
    (esjax.ModelBased(), 1e4),
    (esjax.QLearning(), 2e7),
    (esjax.QLearning(num_envs=4096), 2e7),
)

startup.configure()
print("| Means | Harvest | Buffers | Optimum | Bound | Model-based | Q-learning | 4096 at once |")
print("|---" * 8 + "|")
for means, energy, *buffers in SYSTEMS:
    env = system(means, energy, *buffers)
    best = esjax.solve(env).cost
    cells = [
        means,
        energy,
        buffers[0],
        f"{best:.4f}",
        f"{esjax.lower_bound(env, group_size=0) / best - 1:+.1%}",
    ]
    for learner, steps in LEARNERS:
        result = esjax.train(
            env, learner, jax.random.key(0), steps=steps, num_seeds=8, curve_points=0
        )
        gaps = np.array([esjax.exact_cost(env, x, rtol=1e-5) for x in result.policy]) / best - 1
        cells.append(f"{gaps.mean():+.2%} ({gaps.max():+.2%})")
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
