"""The offset study: simulate known time offsets, and measure how well each calibration method recovers them."""
