"""Plumbing that all the packages share. It holds no physics and is not public API."""
