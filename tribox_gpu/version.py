"""The build reads this too."""

__version__ = "0.2.0"
