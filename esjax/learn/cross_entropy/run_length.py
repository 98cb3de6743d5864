"""How long a run must be for its mean cost to stand for the long run.

On a short run from an empty system, a policy that saves looks worse than one that spends at once.
"""

import numpy as np

from esjax.arrays import devices
from esjax.interface.simulator import Simulator
from esjax.model.environment import Env

SHORTEST, _LONGEST = 500, 128_000  # slots
_FILLS = 60  # a run's harvest should fill the battery so many times
_MIXINGS = 16  # in a run, each chain should forget where it was so many times
_MIXED = 0.1  # the total variation distance from its long-run law that counts as forgotten


def needed_slots(envs: Simulator) -> np.ndarray:
    """For each member of a stack, the slots of a run: `SHORTEST` times a power of two."""
    envs = devices.to_host(envs)
    members = (envs[index] if index else envs for index in np.ndindex(envs.batch_shape))
    return np.reshape([_needed(env) for env in members], envs.batch_shape)


def _needed(env: Simulator) -> int:
    """The slots in which a system's buffers and modes range widely, and any trace is covered."""
    if isinstance(env, Env):
        levels = int(env.link.buffers.max(where=~env.is_age, initial=0))
        mean_harvest, chains = env.harvest.mean(), env.chains
        # A battery that takes long to fill runs out seldom, and those times make much of the cost.
        fill_slots = env.energy_buffer / mean_harvest if mean_harvest > 0 else 0
        least_slots = max(_FILLS * fill_slots, fill_slots**2, env.trace_length)
    else:
        levels, least_slots, chains = max(env.finite().state_sizes.values()), 0, ()
    least_slots = max(least_slots, levels**2 / 2)  # a random walk's time to cross the levels
    slots = SHORTEST
    while slots < _LONGEST:
        if slots >= least_slots and all(chain.bias(slots // _MIXINGS) < _MIXED for chain in chains):
            break
        slots *= 2
    return slots
