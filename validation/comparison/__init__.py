"""Compare two reconstructions statistically: did a change make the results better or worse?"""
