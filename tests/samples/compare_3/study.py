"""The call that made the folders beside this file."""

import esjax


def above(env, state, key):
    return 2 * (state.queues > 1)


def compare(out, **more):
    sky = esjax.MarkovModulated([[0.9, 0.1], [0.2, 0.8]], [esjax.Poisson(5), esjax.Poisson(1)])
    systems = {
        "plain": esjax.make_env(
            data=[esjax.Poisson(0.6), esjax.Poisson(0.4)],
            energy=esjax.Poisson(4.0),
            data_buffer=3,
            energy_buffer=5,
        ),
        "varied": esjax.make_env(
            data=[esjax.Bernoulli(0.4), esjax.Age(energy=1)],
            energy=sky,
            data_buffer=[2, 12],
            energy_buffer=4,
            leakage=0.01,
            channel=[esjax.Channel(gains=[1.5, 0.5], transition=[[0.8, 0.2], [0.3, 0.7]]), None],
        ),
    }
    methods = {
        "mine": above,
        "rule": esjax.MaxWeight(battery_weight=2.0),
        "greedy": "greedy",
        "q": esjax.QLearning(),
        "search": esjax.CrossEntropy(population=32),
    }
    settings = {"seeds": 2, "eval_steps": 4000, "curve_points": 2, "checkpoint_seconds": 0}
    return esjax.compare(systems, methods, steps=160_000, out=out, **settings | more)
