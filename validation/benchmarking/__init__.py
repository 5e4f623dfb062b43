"""Measure speed and memory. Each job runs from file to file in a process of its own."""
