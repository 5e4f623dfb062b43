"""Calibrate the PMTs' time offsets with muons. Nothing here reads truth, or the offsets that an event file stores.

``calibrate`` runs a method that ``declaration`` lists, as a series of ``passes`` over the events. ``iterative`` is the
paper's method, and ``iterative_errors`` estimates its errors. The other files are the method ``global``, a simultaneous
least-squares fit of offsets and tracks in the manner of Millepede:

- ``rough_pass`` brings the offsets within a few ns, with tracks from the charges alone and histogram ``medians``.
- ``time_model`` and ``direct_hits`` give each hit's expected time, its derivatives and its weight, under the
  ``conditions`` that the previous pass measured.
- ``event_fit`` fits each event's track, starting from ``seeds``, and adds the event to the ``normal_equations``.
- ``global_fit`` sums those over a pass, and ``solve`` gives the Gauss-Newton step and the covariance.
- ``misfits`` finds the channels whose hits fit no track, which later passes leave out.
"""
