"""The problem that is solved, for an image or a slab, its weight and its start."""

from .coarse_start import start_coarsely
from .model import NEAREST_SOURCE, Bound, CtModel, Support, padded
from .small import Small
from .volume import VolumeModel, volume_model
from .weight import first_guess, rays_per_pixel, validated_weight
