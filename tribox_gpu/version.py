"""The build reads this too."""

__version__ = "0.3.0"
