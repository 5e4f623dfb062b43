"""The coarse search, which finds starting points for the minimiser in a bank of simulated tracks."""
