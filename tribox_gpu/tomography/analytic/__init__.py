"""Filtered back projection, for any beam."""

from .back_projection import fdk, filtered_image, rows_for_fdk
from .filtering import WINDOWS
