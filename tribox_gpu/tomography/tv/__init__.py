"""The problem that is solved, for an image or a slab, and its weight."""

from .model import NEAREST_SOURCE, Bound, CtModel, Support, padded
from .small import Small, coarse_start
from .volume import VolumeModel, volume_model
from .weight import first_guess, rays_per_pixel, validated_weight
