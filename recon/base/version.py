"""The version of muonpool. It is in the lowest layer because every file that we write records it."""

from recon.base.source import source_digest

__version__ = "1.1.0"
# Taken at import, since a program goes on running what it has loaded when the files change.
SOURCE_DIGEST = source_digest()
FULL_VERSION = f"{__version__} (source {SOURCE_DIGEST})"
