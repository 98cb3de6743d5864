"""Judging a device against its targets, for `esjax size` and for a scenario's `[targets]`.

`simulation` runs the device, `years` chooses the years that count, and `targets` turns their totals
into estimates. The terms are:

    measure     a long-run ratio, such as one node's loss or mean delay
    target      a limit on a measure
    outage      a slot in which the battery is flat, so that the device senses nothing
"""
