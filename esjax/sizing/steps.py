"""Step sizes for finding the root of a function whose scale is unknown."""

import numpy as np

_GROWTH, _SHRINKAGE = 1.3, 0.5
_LINEAR_RANGE = 0.15  # errors below this get less than a whole step


class SignSteps:
    """A step size for each variable, as in Rprop.

    It grows while the variable's error keeps its sign, and shrinks when the sign changes.
    """

    def __init__(self, sizes: np.ndarray, least: float, most: float) -> None:
        self.sizes, self._bounds, self._errors = sizes, (least, most), np.zeros_like(sizes)

    def change(self, errors: np.ndarray) -> np.ndarray:
        """What to add to each variable. A positive error asks for a larger value."""
        agreement, self._errors = errors * self._errors, errors
        factors = np.select([agreement > 0, agreement < 0], [_GROWTH, _SHRINKAGE], 1)
        self.sizes = np.clip(self.sizes * factors, *self._bounds)
        return self.sizes * np.tanh(errors / _LINEAR_RANGE)
