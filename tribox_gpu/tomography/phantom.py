"""The Shepp-Logan phantom, and the simulated scan of the paper."""

import numpy as np

from ..backend.arrays import count
from .geometry import FanBeam
from .projectors import Projector

# Toft's modified Shepp-Logan phantom: value, half axes, centre, and rotation in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(size: int = 256) -> np.ndarray:
    """Return the modified Shepp-Logan phantom, drawn from its ellipses at the size wanted.

    Parameters
    ----------
    size : int
        The number of pixels along each side.

    Returns
    -------
    ndarray of float32, shape (size, size)
        With values from 0 to 1.

    Examples
    --------
    >>> phantom = tb.shepp_logan(64)
    >>> phantom.shape, float(phantom.max())
    ((64, 64), 1.0)
    """
    size = count(size, "size")
    x = np.linspace(-1, 1, size)
    y = -x[:, None]
    image = np.zeros((size, size))
    for value, a, b, x0, y0, degrees in _ELLIPSES:
        cos = np.cos(np.deg2rad(degrees))
        sin = np.sin(np.deg2rad(degrees))
        along = (x - x0) * cos + (y - y0) * sin
        across = (y - y0) * cos - (x - x0) * sin
        image += value * ((along / a) ** 2 + (across / b) ** 2 <= 1)
    return image.round(6).clip(0).astype(np.float32)


def paper_geometry(size: int = 256, views: int = 20) -> FanBeam:
    """Return a fan beam with seeded random angles and 1.25 bins for each pixel.

    As in AIRtools' default, the source is twice the image's side from the axis.
    """
    angles = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, views))
    return FanBeam(angles, round(1.25 * size), 2048 / 960, 2 * size, 2 * size)


def simulate(projector: Projector, image: np.ndarray, noise: float = 0.1) -> np.ndarray:
    """Return the sinogram of an image, with seeded Gaussian noise of that standard deviation."""
    return projector(image) + noise * np.random.default_rng(1).standard_normal(projector.range_shape, np.float32)
