"""Write reports: the page, the files for CI, and the sections and tables that the studies share."""
