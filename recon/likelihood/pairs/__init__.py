"""The hypothesis of two parallel muons that travel abreast. docs/likelihood.md has the formula.

``density`` gives one PMT's reading under both muons' light, and ``cost`` sums that. ``search`` finds starts in the
bank, which are refined as those of one muon are.
"""
