"""The coarse search, which finds starting points for the minimiser by template matching."""
