"""Find values that cannot be true: a stray one is left out and counted, and a whole column of them is refused.

docs/formats.md lists the checks. ``events`` applies those of ``hits``, ``triggers`` and ``points``; ``lines`` is for
tracks.
"""
