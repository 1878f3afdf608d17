"""Whole commands with --device cuda, each against the same command on the CPU. Run it under tests/mock_cuda/run.py.

The measured scans need the public data under TRIBOX_SHARED.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import tribox_gpu as tb

LIMIT = 3e-3
MEASURED = {
    "the tooth": "ct {data}/parallel/tooth.h5 --rows 0 --bin 8",
    "the cone walnut": "ct {data}/cone/walnut_cone.npz --beam cone --angles 0..360 --bin-width 0.4 "
    "--source-origin 210.66 --origin-detector 343.08 --air-bins 6 --views 30 --bin 8",
}
SIMULATED = {
    "super-resolution by the paper's model": "sr coarse.npy --model paper",
    "super-resolution by the scanner model": "sr coarse.npy --model scanner",
}


def result_of(command: str, device: str, folder: str) -> np.ndarray:
    words = [sys.executable, "-m", "tribox_gpu", *command.split(), "-o", "out.npy", "--force", "--device", device]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    print(done.stdout + done.stderr, flush=True)
    assert not done.returncode and f"device: {device}" in done.stdout
    return np.load(Path(folder, "out.npy"))


if __name__ == "__main__":
    commands = dict(SIMULATED)
    if "TRIBOX_SHARED" in os.environ:
        data = Path(os.environ["TRIBOX_SHARED"], "data").resolve()
        commands |= {name: command.format(data=data) for name, command in MEASURED.items()}
    with tempfile.TemporaryDirectory() as folder:
        coarse = (tb.Downsample((64, 64)) @ tb.Blur((64, 64)))(200 * tb.shepp_logan(64))
        np.save(Path(folder, "coarse.npy"), coarse + np.random.default_rng(0).standard_normal(coarse.shape, np.float32))
        distances = {}
        for name, command in commands.items():
            expected, actual = (result_of(command, device, folder) for device in ("cpu", "cuda"))
            distances[name] = np.linalg.norm(actual - expected) / np.linalg.norm(expected)
    for name, distance in distances.items():
        print(f"{name}: {distance:.1e} from the CPU's result")
    sys.exit(int(max(distances.values()) > LIMIT))
