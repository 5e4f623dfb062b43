"""The version of muonpool. It stands this low because every file that we write records it."""

__version__ = "1.0.0"
