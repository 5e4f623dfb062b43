"""Plumbing that recon, toymc and validation share. It holds no physics and is not public API."""

__version__ = "1.0.0"
