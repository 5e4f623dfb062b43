"""The command ``report``, which shows how good the tracks of one set of events are."""
