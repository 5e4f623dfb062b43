"""Fit a pool's channels, optics and light model to its muons: ``muonpool tune``.

Nothing here reads truth, or the offsets and settings that a simulated file stores. ``run`` takes the ``data`` through
the ``steps``, each of which updates the ``findings``. The ``twin`` is the toy Monte Carlo with the constants found so
far. Two parts need no tracks:

- ``health`` finds the dead and the hot channels.
- ``optics`` fits the toy's optical constants, so that the twin reproduces the ``features`` of the data.

The others use the likelihood tracks of ``tracking``:

- ``swaps``, ``responses``, ``timing`` and ``ad_offsets`` calibrate the channels.
- ``time_resolution`` and ``error_scales`` measure the electronics' resolution, and correct the tracks' errors.

``match`` tests the twin against the data, and ``page``, ``constants`` and ``plots`` report the result. ``write_tuned``
writes the tuned folder, and ``tuned`` describes it and opens it for the other commands.
"""
