"""Choose among hypotheses by likelihood ratios: which RPC hit, one muon or two, downward or upward."""
