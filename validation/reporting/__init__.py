"""How reports are written: the page, the files for CI, and the sections and tables that the studies share."""
