"""The cost, or negative log-likelihood, of an event under one muon or a pair, and its normal equations."""
