"""What an experiment runs on real data: halls, events, trackers and offset calibration. It never sees truth."""

from recon.base.lazy import lazy_package

__getattr__, __dir__, __all__ = lazy_package(__name__, __file__)
