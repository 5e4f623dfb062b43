"""The sections and tables that the studies share."""
