"""Other problems of energy harvesting. Each is an `esjax.Model`, and an example of writing one.

A model's method `baseline` is a simple rule, and a policy as it stands: `Cooperative.baseline`.
"""

from esjax.models.cooperative import Cooperative
from esjax.models.deadlines import Deadlines
from esjax.models.estimation import Estimation
from esjax.models.throughput import Throughput

__all__ = ["Cooperative", "Deadlines", "Estimation", "Throughput"]
