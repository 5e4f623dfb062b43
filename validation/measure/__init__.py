"""From events and tracks to numbers."""
