"""Plots that know no study. Each function takes tables and returns a matplotlib Figure."""
