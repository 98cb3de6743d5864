"""How the costs of the slots add up to the one number that is optimised."""

import math
from typing import NamedTuple

from esjax.arrays import checks


class Objective(NamedTuple):
    """The long-run mean or, with a discount or a horizon, the total from the first state.

    The total is the sum of `discount ** t * cost[t]` over the slots t = 0, ..., horizon - 1.
    """

    discount: float | None = None
    horizon: int | None = None

    @classmethod
    def of(cls, discount: float | None = None, horizon: int | None = None) -> "Objective":
        """The objective that a user's arguments name, once they are checked."""
        if horizon is not None:
            horizon = checks.count("horizon", horizon, high=2**31 - 1)
        if discount is not None:
            checks.untraced("discount", discount)
            discount = checks.reals("discount", discount, high=1.0, ndim=0, above=True)
            if discount == 1 and horizon is None:
                raise checks.InputError(
                    "discount: must be below 1 unless there is a horizon; leave it out for the "
                    "long-run mean"
                )
        return cls(None if discount == 1 else discount, horizon)

    @property
    def is_mean(self) -> bool:
        """Whether it is the long-run mean of a slot."""
        return self.discount is None and self.horizon is None

    @property
    def factor(self) -> float:
        """What the next slot counts for, against this one."""
        return 1.0 if self.discount is None else self.discount

    def slots(self, tail: float) -> int:
        """The slots of an episode: the horizon, or until a discount leaves the share `tail`."""
        most = self.horizon or 2**31 - 1
        if self.discount is None:
            return most
        return min(math.ceil(math.log(tail) / math.log(self.discount)), most)

    @property
    def weight(self) -> float:
        """The objective's value if every slot costs 1."""
        if self.discount is None:
            return float(self.horizon or 1)
        tail = 0.0 if self.horizon is None else self.discount**self.horizon
        return (1 - tail) / (1 - self.discount)
