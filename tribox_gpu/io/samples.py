"""Sample data that need no download."""

import numpy as np


def mr_slice() -> np.ndarray:
    """Return the 256 x 256 MR slice of a head that matplotlib ships as sample data, in float32."""
    from matplotlib.cbook import get_sample_data

    with get_sample_data("s1045.ima.gz") as file:  # type: ignore[union-attr]
        return np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(np.float32)
