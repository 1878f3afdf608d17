"""The X-ray transform, and the engines that apply it."""

from .cone import VIEWS_AT_ONCE, ConeEngine, cone_engine
from .engines import NativeEngine
from .projector import Projector
from .reach import Reach, Spans, cut_up, within
