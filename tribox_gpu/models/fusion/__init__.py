"""One fine volume from one or several scans with thick slices."""

from .fuse import PROFILES, REGISTRATIONS, USUAL_PROFILE, fuse_scans

__all__ = ["PROFILES", "REGISTRATIONS", "USUAL_PROFILE", "fuse_scans"]
