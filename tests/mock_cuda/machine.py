"""The compiled machine, and its switches."""

import ctypes
import shlex
import sys
from functools import cache

from . import build


@cache
def native():
    library = ctypes.CDLL(str(build.machine()))
    library.mock_counts.restype = ctypes.c_char_p
    translator = shlex.join([sys.executable, "-S", str(build.HOME / "ptx" / "translate.py")])
    library.mock_use_translator(translator.encode(), bytes(build.folder()))
    return library


def reset(devices=2, megabytes=8192):
    """A machine with so many GPUs, of so much memory each. Counts, faults and this thread's context are forgotten."""
    native().mock_reset(devices, ctypes.c_size_t(round(megabytes * 1e6)))


def trace(on=True):
    """Whether to count the sectors of memory that each warp touches, which is slow."""
    native().mock_trace(on)
