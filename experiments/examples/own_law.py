"""Your own arrival law and conversion."""

import math

import jax
import numpy as np

import esjax


class Geometric(esjax.Law):
    """A law is its fields and a table of probabilities."""

    mean: float

    def pmf(self) -> np.ndarray:
        more = self.mean / (1 + self.mean)
        return (1 - more) * more ** np.arange(200)


def radio(energy: float) -> float:
    """Waking the radio takes one unit. The rest is sent at Shannon's rate."""
    return math.log2(max(energy, 1))


env = esjax.make_env(
    data=[Geometric(1.0), esjax.Poisson(1.0)],
    energy=Geometric(8.0),
    data_buffer=10,
    energy_buffer=20,
    conversion=radio,
)
best = esjax.solve(env)
metrics = esjax.evaluate(env, best.policy, jax.random.key(0))
print(f"optimum: {best.cost:.3f} exactly, {metrics.cost.mean():.3f} by simulation")
