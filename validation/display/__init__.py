"""The event display (appendix A of the paper)."""
