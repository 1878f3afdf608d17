"""The problem that is solved, for an image or a slab, its weight and its start."""

from .coarse_problem import Small
from .multiresolution import with_coarse_start
from .regularization_weight import first_guess, rays_per_pixel, validated_weight
from .slabs import VolumeModel, volume_model
from .tv import NEAREST_SOURCE, Bound, CtModel, Support, padded
