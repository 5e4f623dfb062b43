"""Warn if events contradict their constants, with any tracker and without truth, as docs/monitoring.md describes.

``samples`` takes a few hundred events from a few places of a run, and ``bright_hits`` picks what the checks look at:

- ``agreement``: the zones agree with each other.
- ``rpc``: the RPC agrees with the pool.
- ``causality``: the times fit the offsets.
- ``flashes``: the events look like muons.

``repeats`` counts the events that come twice in a whole run, and the charge of a PMT's further hits.
"""
