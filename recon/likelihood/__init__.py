"""The likelihood tracker: a maximum-likelihood fit to the charge and time of every live pool PMT, hit or not.

docs/likelihood.md explains the method. The "cost" is the negative log-likelihood, with its priors. Each folder builds
on those listed before it:

- ``light_model``: small neural networks predict the distribution of each PMT's charge and time from a track.
- ``cost``: the cost of an event under one muon or two, with its gradient and Gauss-Newton Hessian.
- ``minimiser``: multi-start Gauss-Newton minimisation of the cost.
- ``search``: template matching against a bank of precomputed tracks, which gives the starting points.
- ``hypotheses``: likelihood-ratio tests that choose the RPC hit, one muon or two, and downward or upward.

``tracker`` runs them on a batch of events. ``uncertainty`` estimates each track's error, ``table`` builds the table of
tracks, and ``suitability`` warns if the light model does not describe the events. ``expectations`` gives each
channel's residuals to `muonpool tune`, and ``compiling`` compiles the kernels in the background.
"""
