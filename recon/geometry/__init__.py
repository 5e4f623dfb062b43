"""The geometry of straight tracks, of the Cherenkov light that leaves them, and of the obstacles in its way."""
