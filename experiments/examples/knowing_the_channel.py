"""What it is worth to know, before sending, whether a link will carry the packet."""

import esjax


def optimum(channel: esjax.Channel) -> float:
    env = esjax.make_env(
        data=[esjax.Poisson(0.6), esjax.Poisson(0.4)],
        energy=esjax.Poisson(2.5),
        data_buffer=8,
        energy_buffer=12,
        conversion=esjax.Log(base=2),
        drop_weight=5,
        channel=channel,
    )
    return esjax.solve(env, rtol=1e-4).cost


# Both links carry 60% of the slots, independently. Only the second shows which in advance.
blind = optimum(esjax.Channel(success=0.6))
seeing = optimum(esjax.Channel(success=[1, 0], probabilities=[0.6, 0.4]))
print(f"The least cost is {blind:.3f} blind, and {seeing:.3f} with the channel known.")
