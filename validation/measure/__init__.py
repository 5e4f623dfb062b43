"""Compute the metrics, with their standard errors, from events and tracks."""
