"""Learn a pool from its muons: ``muonpool tune``. Nothing here is handed truth, or what a simulated file stores.

``run`` takes the ``data`` through the ``steps``, each of which improves the ``findings``. Without tracks:

- ``health`` finds dead and hot channels.
- ``optics`` fits the constants with which the ``twin`` has the data's ``features``.

With tracks, from ``tracking``:

- ``swaps``, ``responses`` and ``timing`` calibrate the channels.
- ``widths`` sets the time resolution and the scale of the stated errors.

``match`` judges the result, ``page`` and ``plots`` show it, and ``folder`` stores it.
"""
