"""PMT time offsets from muons. Nothing here reads truth, or the offsets that an event file stores.

``calibrate`` runs either method in ``passes``. ``iterative`` is the paper's, and ``iterative_errors`` gives it
errors. The rest is the method ``global``:

- ``rough_pass`` brings the offsets within a few ns, from tracks that need no times.
- ``time_model`` and ``direct_hits`` say when a hit is expected and how much it counts, under the ``conditions`` that
  the last pass found.
- ``event_fit`` fits each event's track, from one of the ``seeds``, and adds the event to the normal equations.
- ``global_fit`` makes a pass of that, and ``solve`` gives its step and its errors.
- ``misfits`` finds the channels that fit no track, which later passes leave out.
"""
