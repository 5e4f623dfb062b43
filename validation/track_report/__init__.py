"""The command ``report``: how good the tracks of one set of events are."""
