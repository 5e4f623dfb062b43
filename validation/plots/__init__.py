"""Plots that know no study. Charts are written as SVG; the pool is drawn with matplotlib."""
