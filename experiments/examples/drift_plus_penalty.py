"""A policy of your own, swept and set beside a learner and the optimum over 20 seeds.

Drift-plus-penalty turns a long-run constraint into a virtual queue. Here the constraint is to
spend no more than is harvested. The queue's length is a price for energy, and v weighs the backlog
that an action clears against that price.
"""

import jax.numpy as jnp

import esjax

AMOUNTS = jnp.array([0, 2, 7])  # the least energy that sends 0, 1 and 2 bits
BITS = jnp.array([0, 1, 2])


class DriftPlusPenalty(esjax.Recurrent):
    v: float = 40.0

    def init(self, env, key):
        return 0.0

    def step(self, debt, env, state, last_info, key):
        debt = jnp.maximum(debt + last_info.used.sum() - last_info.harvested, 0)
        cleared = jnp.minimum(BITS, state.queues[:, None])
        wanted = AMOUNTS[(self.v * cleared - debt * AMOUNTS).argmax(1)]
        return debt, jnp.where(wanted.cumsum() <= state.energy, wanted, 0)


env = esjax.make_env(
    data=[esjax.Poisson(0.9), esjax.Poisson(0.6)],
    energy=esjax.Poisson(4.0),
    data_buffer=10,
    energy_buffer=20,
    drop_weight=5.0,
)
results = esjax.compare(
    env,
    {"dpp": DriftPlusPenalty(), "decomposed": esjax.Decomposed(horizon=2000), "optimum": "optimal"},
    sweep={"dpp.v": [10, 20, 40, 80]},
    seeds=20,
    steps=10_000,
    eval_steps=10_000,
    curve_points=0,
    out="results/dpp",
)
print(results)
print(results.difference("dpp", "decomposed"))
results.plot_cost().savefig("dpp.pdf")
results.to_latex("dpp.tex")
