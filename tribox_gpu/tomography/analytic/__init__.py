"""Filtered back projection, for any beam."""

from .back_projection import PADDED, fbp, fdk, rows_for_fdk
