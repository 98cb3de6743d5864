"""Age nodes, whose state is the age of information at the receiver, and not a queue.

    next age = 1 if an update gets through, and otherwise min(age + 1, data_buffer)
    cost     = backlog_weight * age

The age moves exactly like a queue that gains one bit in each slot and that an update empties. It
is given to the link and the arrivals in that form, so rules and solvers need no second model.
"""

import numpy as np

from esjax.arrays import checks
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Process
from esjax.model.conversion import Conversion, positive


class Age(Arrivals):
    """An entry of `data` for a node that has no queue, and can always send a fresh update.

    Its entry in `state.queues` is the age of the newest update at the receiver, capped at its
    `data_buffer`. It ignores `conversion` and `drop_weight`. In `info`, its `sent` is 1 if an
    update got through.

    Attributes:
      energy: an update is sent if the channel's gain times the energy spent is at least this.
      saturates: whether the cost really stops growing at the cap. By default the cap only keeps the
        states finite, and `solve` refuses an optimum that gains by it.

    Example:
      >>> sizes = {"energy": esjax.Constant(2), "data_buffer": 20, "energy_buffer": 4}
      >>> env = esjax.make_env(data=[esjax.Age(energy=2)] * 3, max_senders=1, **sizes)
      >>> metrics = esjax.evaluate(env, esjax.Greedy(), jax.random.key(0), num_envs=1, steps=300)
      >>> metrics.nodes.age.tolist(), metrics.peak_age.tolist()  # the nodes take turns
      ([[2.0, 2.0, 2.0]], [3.0])
    """

    energy: float = static(default=1.0)
    saturates: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(energy=positive("energy", self.energy, high=MAX_UNITS))
        self._set(saturates=checks.flag("saturates", self.saturates))

    def process(self, buffer: int) -> Process:
        raise checks.InputError("energy: must be a harvest, and an age belongs in data")


class Update(Conversion):
    """The conversion of an age node: `energy` or more sends any age, and less sends nothing."""

    energy: float = static()

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return np.where(energy >= self.energy * (1 - 1e-12), float(MAX_UNITS), 0)
