"""Set the toy Monte Carlo against a sample that another program simulated."""
