"""PMT time offsets from muons. Nothing here reads truth, or the offsets that an event file stores."""
