"""Compare the toy Monte Carlo with a sample that another program simulated."""
