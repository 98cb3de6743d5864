"""The large systems, which the learners' comparison, the benchmarks and the firmware share."""

import numpy as np

import esjax


def near_capacity(nodes: int) -> esjax.Env:
    """Unequal nodes, whose mean harvest is 5% above the least that could carry their data."""
    means = np.linspace(0.4, 1.9, nodes)
    least = np.interp(means, [0, 1, 2], [0, 2, 7]).sum()
    laws = {"data": [esjax.Poisson(x) for x in means], "energy": esjax.Poisson(1.05 * least)}
    return esjax.make_env(**laws, data_buffer=30, energy_buffer=int(2 * least))
