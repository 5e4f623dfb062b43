"""Lines, the light that leaves them, and what stands in its way."""
