"""Sizing: the least panel and battery that meet a site's targets, with the policy to run.

`workflow` drives the `search`, which tunes policies (`reserve_family`, `priced_family`) and judges
each design by simulation (`evaluation`). Beside the terms of `esjax.judging`, these are used:

    design      a panel, a battery and a policy
    error       the logarithm of a measure over its limit, so above 0 if the target is missed
    condition   a departure from the specification, such as less light, that a design must bear
    at once     the policy under which every node sends whenever it can
    frontier    the least battery for each panel
"""
