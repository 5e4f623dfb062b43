"""The likelihood tracker: a fit to the charge and time of every live pool PMT, hit or not.

docs/likelihood.md has the formula. From the inside out:

- ``inputs`` names what the light model is told of a track and a PMT, and ``features`` computes that.
- ``model`` and ``dense`` run its networks, and ``model_file`` stores them.
- ``density`` turns their outputs into the probability of one PMT's reading.
- ``cost`` sums that over an event's ``reading``, and ``normal_equations`` differentiates the sum.
  ``ad_light`` is the ADs' term.
- ``search`` finds starts in the ``bank``. ``fit`` has them ``race`` by ``steps``, as far as ``courses`` says, and fills
  ``records``. ``uncertainty`` states the error.
- ``pairs`` has the cost and the search for two muons, and ``setups`` holds what each kind of muon needs.
- ``rpc_choice`` and ``hypotheses`` choose among such fits, and ``tracker`` turns the choice into a ``table``.
"""
