"""The plots that the reports share. Charts are written as SVG; the pool is drawn with matplotlib."""
