"""Follow a detector's constants through a campaign, with likelihood tracks. docs/monitoring.md explains the method.

``follow`` makes the passes over the events. Each pass gives the ``sums`` of every bin, from which ``findings`` has the
changes. ``tables`` turns those into the constants of each period, with which the next pass tracks.
"""
