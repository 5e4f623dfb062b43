"""The light model: from the geometry of a track and a PMT to the probability of what that PMT reads."""
