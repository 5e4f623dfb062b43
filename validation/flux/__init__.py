"""Measure the muon flux from each direction, and the rock that it has crossed: ``muonpool flux``.

Nothing here reads the data's truth, and only ``expectation`` knows the hall's terrain. ``counts`` histograms the tracks
in the ``cells`` of the sky, and ``response`` does the same for the twin, whose true directions are known. ``unfolding``
inverts that response in ``bins``, within which the flux follows the ``smooth_sky``; ``binning`` chooses how many.
``matching`` tests the twin against the data, and ``depth`` turns flux into rock. ``run`` joins these steps into a
``measurement``, which ``table``, ``plots`` and ``page`` report.
"""
