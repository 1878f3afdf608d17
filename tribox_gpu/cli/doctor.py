"""tribox doctor."""

import argparse
import importlib.metadata
import platform
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import __version__
from ..backend import open_backend, sources
from ..backend.cuda_setup import compile_offline, gpu_count, gpu_name, usable_cupy
from ..errors import DeviceError
from ..selftest import kernel_error, solve_errors
from ..tomography.projectors import astra_calls
from .common import say

_PACKAGES = ("numpy", "scipy", "astra-toolbox", "cupy", "cupy-cuda12x", "cupy-cuda13x")


def register(commands: Any) -> None:
    parser = commands.add_parser("doctor", help="report on the installation, and test a GPU against the CPU")
    parser.add_argument("--compile", metavar="sm_NN", help="compile every kernel for this architecture; needs no GPU")
    parser.set_defaults(run=run)


def _compile(target: str) -> None:
    if not (match := re.fullmatch(r"(?:sm_)?(\d+)", target)):
        raise ValueError(f"--compile takes an architecture such as sm_80, not {target!r}")
    for family in sources.families():
        for dtype in sources.C_TYPES:
            compiled = compile_offline(family, np.dtype(dtype), int(match[1]))
            registers = max(map(int, re.findall(r"Used (\d+) registers", compiled.log)), default=0)
            say(f"{family}.cu, {dtype}: {len(compiled.symbols)} kernels, at most {registers} registers")
    say(f"all kernels compile for sm_{match[1]}; none was run")


def _describe() -> None:
    say(f"tribox_gpu {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    for name in _PACKAGES:
        for found in list(importlib.metadata.distributions(name=name))[:1]:
            say(f"{name} {found.version}")
    say(f"CPU path: {open_backend('cpu', np.float32).code_path}")
    if astra_calls.installed():
        say(f"ASTRA: CUDA is {'usable' if astra_calls.load().use_cuda() else 'not usable'}")
    else:
        say("ASTRA: not installed, so the native projector is used")


def _passes(name: str, limit: float, measure: Callable[..., float], *arguments: Any) -> bool:
    try:
        error = measure(*arguments)
    except Exception as failure:  # whatever the driver raises is the finding
        say(f"FAIL {name}: {' '.join(str(failure).split())}")
        return False
    say(f"{'pass' if error <= limit else 'FAIL'} {name}: differs from the CPU by {error:.1e}")
    return error <= limit


def run(arguments: argparse.Namespace) -> int:
    _describe()
    if arguments.compile:
        _compile(arguments.compile)
        return 0
    try:
        usable_cupy()
    except DeviceError as error:
        say(f"GPU: none in use, so nothing was tested on one. {error}")
        return 0
    verdicts = []
    for device in (f"cuda:{index}" for index in range(gpu_count())):
        say(f"GPU {device}: {gpu_name(device)}")
        for dtype, limit in (("float32", 1e-4), ("float64", 1e-11)):
            verdicts += [
                _passes(f"{name}, {dtype}", limit, kernel_error, name, device, dtype) for name in sources.kernels()
            ]
        verdicts += [_passes(name, 1e-3, measure, device) for name, measure in solve_errors().items()]
    say("all checks pass" if all(verdicts) else f"{verdicts.count(False)} of {len(verdicts)} checks FAIL")
    return 0 if all(verdicts) else 1
