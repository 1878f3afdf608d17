"""Multi-stack super-resolution: one fine volume from one or several stacks of thick slices."""

from .fuse import NO_BLUR, REGISTRATIONS, USUAL_PROFILE, fuse_scans

__all__ = ["NO_BLUR", "REGISTRATIONS", "USUAL_PROFILE", "fuse_scans"]
