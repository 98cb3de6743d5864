"""A paper's figure, table and significance statement, for your own method against tuned baselines.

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
methods = {
    "ours": DriftPlusPenalty(),
    "MaxWeight": esjax.MaxWeight(),
    "Reserve": esjax.Reserve(),
    "optimum": "optimal",
}
sweep = {
    "data.0.mean": [0.5, 0.7, 0.9, 1.1],
    "ours.v": [20, 30, 40, 60],
    "MaxWeight.battery_weight": [0.25, 0.5, 0.75, 1],
    "Reserve.floors": [0, 0.1, 0.2],
}
results = esjax.compare(env, methods, sweep=sweep, seeds=10, eval_steps=10_000, out="results/dpp")
results.plot_cost().savefig("dpp.pdf")
results.to_latex("dpp.tex", columns=["cost", "gap_percent", "delay"])
print(results.statement())
