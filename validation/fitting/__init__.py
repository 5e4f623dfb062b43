"""Fit the constants and tables that ship with muonpool."""
