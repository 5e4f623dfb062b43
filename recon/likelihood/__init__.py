"""The likelihood tracker: a fit to the charge and time of every live pool PMT, hit or not."""
