"""Analytic reconstruction: filtered backprojection (FBP), and its cone-beam form FDK."""

from .back_projection import fbp_adjoint, fbp_slice, fdk, require_method, rows_for_fdk
from .filtering import WINDOWS
