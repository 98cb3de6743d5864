"""The map from unconstrained numbers to a `Tariff`, on which every search over prices works.

A search may propose any real numbers. The map keeps the signs that make sense, so that the price
falls as the battery fills and the cost of energy is convex, and it scales by the capacity, so that
the same numbers suit a battery of any size. `Decomposed` searches all six coordinates, and the
sizing of a battery searches a subspace of them.
"""

from types import ModuleType

from jax.typing import ArrayLike

from esjax.policies.priced import Tariff


def tariff(coordinates: Tariff, capacity: ArrayLike, xp: ModuleType, buffers: int = 0) -> Tariff:
    """The tariff at these coordinates. Those of `level_slope` and `steepness` are logarithms.

    Args:
      coordinates: a number, or an array of them, for each field of the tariff.
      capacity: as in `PricedPolicy`.
      xp: NumPy or `jax.numpy`.
      buffers: the sum of the data buffers, which with the capacity sets the scale of `owing`.
    """
    return coordinates._replace(
        level_slope=-xp.exp(coordinates.level_slope),
        owing=coordinates.owing / (capacity + buffers),
        steepness=xp.exp(coordinates.steepness) / capacity,
    )
