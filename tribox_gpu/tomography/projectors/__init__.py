"""The X-ray transform, and the engines that apply it."""

from .cone import VIEWS_AT_ONCE, ConeEngine, cone_engine
from .coverage import Reach, Spans, cut_up, within
from .engines import NativeEngine
from .projector import Projector
