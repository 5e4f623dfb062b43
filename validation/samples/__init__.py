"""The samples of events that the studies run on: their plans, and their production by the toy."""
