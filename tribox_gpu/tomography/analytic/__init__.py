"""Filtered back projection, for any beam."""

from .back_projection import fdk, filtered_adjoint, filtered_image, require_method, rows_for_fdk
from .filtering import WINDOWS
