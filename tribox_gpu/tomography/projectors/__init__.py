"""The X-ray transform, and the engines that apply it."""

from .cone import VIEWS_AT_ONCE, ConeEngine, secants
from .engines import NativeEngine
from .projector import Projector
from .reach import Reach, cut_up, within
