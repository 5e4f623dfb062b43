"""The minimiser: multi-start Gauss-Newton minimisation of the cost."""
