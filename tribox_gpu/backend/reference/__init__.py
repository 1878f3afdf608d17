"""Each kernel as plain NumPy code with the same arguments: the test oracle, and the path without a compiler."""

from .cone import *  # noqa: F403
from .counts import *  # noqa: F403
from .general import *  # noqa: F403
from .ray import *  # noqa: F403
from .slices import *  # noqa: F403
from .spectral import *  # noqa: F403
from .views import *  # noqa: F403
from .warp import *  # noqa: F403
