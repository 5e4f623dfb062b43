"""Studies of offset recovery."""
