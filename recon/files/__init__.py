"""Read and write event and track files. Nothing here knows the names of the truth columns."""
