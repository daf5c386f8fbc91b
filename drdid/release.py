"""The package's version, which the build, summaries and saved files all read from here."""

__version__ = "0.3.0"
