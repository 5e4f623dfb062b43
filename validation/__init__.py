"""Judge reconstructions: reports, comparisons and studies."""

from recon.base.lazy import lazy_package

__getattr__, __dir__, __all__ = lazy_package(__name__, __file__)
