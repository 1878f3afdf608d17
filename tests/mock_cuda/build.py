"""Compiling the mock. What is compiled is kept, under a digest of all that it depends on."""

import hashlib
import os
import platform
import re
import subprocess
import tempfile
from functools import cache
from importlib import metadata
from pathlib import Path

HOME = Path(__file__).parent
_MAX_ARGUMENTS = 22  # of a library's function


def runtime_headers():
    """The folder of NVIDIA's own, if pip has installed them."""
    for name in ("nvidia-cuda-runtime-cu12", "nvidia-cuda-runtime"):
        for package in metadata.distributions(name=name):
            return next(Path(file.locate()).parent for file in package.files if file.name == "cuda_runtime_api.h")
    return None


def _instruction_sets():
    """Kernels are compiled for this CPU alone."""
    return re.search(r"^flags.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[0]


def root():
    return Path(os.environ.get("MOCK_CUDA_CACHE") or Path(tempfile.gettempdir(), f"tribox-mock-cuda-{os.getuid()}"))


@cache
def folder():
    sources = sorted([*HOME.glob("native/**/*.*"), *HOME.glob("ptx/*.py"), HOME / "libraries.py", HOME / "build.py"])
    digest = hashlib.sha256(f"{platform.libc_ver()} {_instruction_sets()}".encode())
    for path in [*sources, runtime_headers() / "cuda.h"]:
        digest.update(path.read_bytes())
    root().mkdir(mode=0o700, parents=True, exist_ok=True)
    made = root() / digest.hexdigest()[:16]
    made.mkdir(exist_ok=True)
    return made


def _compiled(name, source, *command):
    path = folder() / name
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")  # another process may be at it too
        subprocess.run([*command, "-shared", "-fPIC", "-", "-o", partial], input=source, text=True, check=True)
        partial.replace(path)
    return path


def machine():
    source = "".join(f'#include "{path}"\n' for path in sorted(HOME.glob("native/*.cpp")))
    headers = (f"-I{HOME / 'native'}", f"-I{runtime_headers()}")
    return _compiled("machine.so", source, "g++", "-std=c++17", "-O1", "-Wl,-Bsymbolic", *headers, "-xc++")


def libraries():
    """A C function for each entry point in libraries.py, which hands its name and arguments over to that."""
    words = [f"w{k}" for k in range(_MAX_ARGUMENTS)]
    parameters = ", ".join(f"long {word}" for word in words)
    lines = ["int (*mock_dispatch)(const char*, long*);"]
    for name in re.findall(r"^def (cu(?:blas|solver|fft)\w*)", (HOME / "libraries.py").read_text(), re.MULTILINE):
        call = f'mock_dispatch("{name}", (long[]){{{", ".join(words)}}})'
        if "Destroy" in name:  # Python may be gone by then
            call = "0"
        lines.append(f"int {name}({parameters}) {{ return {call}; }}")
    return _compiled("libraries.so", "\n".join(lines), "gcc", "-xc")
