"""The build reads this too."""

__version__ = "0.4.0.dev0"
