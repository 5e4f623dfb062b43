"""Find where a detector changes in the course of its events: change-point detection on many channels at once.

The events are divided into ``bins``, and one pass gives the ``counts`` of each bin and channel, with their ``noise``.
Two kinds of change are then looked for, and each becomes a ``Change`` of ``records``:

- A state, such as dead or hot: ``health`` follows it with the hidden Markov models of ``states``.
- A level, such as an offset: ``segmentation`` fits a ``model`` of steps and drifts to the ``evidence``, guided by the
  ``scan`` for what is still unexplained. Channels that change together are measured as ``groups``.

``recon.monitoring`` does this with likelihood tracks, and ``recon.calibration.steadiness`` with rough ones.
"""
