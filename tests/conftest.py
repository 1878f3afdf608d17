import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from simulated_gpu import SimulatedGpu

from tribox_gpu.backend import cpu
from tribox_gpu.backend.arrays import device_of, move, to_host
from tribox_gpu.backend.cuda_setup import gpu_count
from tribox_gpu.cli import main

# For the test processes, which share the cores. PyLops would load cuBLAS wherever it finds CuPy.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", CUPY_PYLOPS="0")


@pytest.fixture
def threads():
    """Several, for the tests of the kernels themselves."""
    modules = [cpu._module(target) for target in ("", *cpu.compiled_targets())]
    for module in modules:
        module.use_threads(3)
    yield
    for module in modules:
        module.use_threads(1)


class Place:
    """Where a test runs. `get` also checks that a result stayed there."""

    def __init__(self, name):
        self.name = name

    def put(self, array):
        return move(np.asarray(array), self.name)

    def get(self, array):
        assert device_of(array) == self.name
        return to_host(array)


@pytest.fixture
def gpu():
    if not shutil.which("c++"):
        pytest.skip("the simulated device needs a C++ compiler")
    with SimulatedGpu().installed() as device:
        yield device


@pytest.fixture(params=["cpu", "simulated", "cuda"])
def place(request):
    if request.param == "simulated":
        request.getfixturevalue("gpu")
    elif request.param == "cuda" and not gpu_count():
        pytest.skip("no GPU")
    return Place("cpu" if request.param == "cpu" else "cuda:0")


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("TRIBOX_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TRIBOX_SHARED does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def tribox(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder. Returns what it printed, after checking its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, error_line=True):
        words = [word for item in arguments for word in (item.split() if isinstance(item, str) else [str(item)])]
        code = main(words)
        out, err = capsys.readouterr()
        assert code == status, out + err
        if status == 1 and error_line:
            assert [line for line in err.splitlines() if "warning" not in line] == err.splitlines()[-1:]
            return err
        return out + err

    return run
