"""A checkpoint holds a hash of the names of classes and attributes, so a renaming must leave those as they were.

fixtures/fingerprints_0.3.0.json was written by that release. Never edit it: add one for each release.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import tribox_gpu as tb

SHAPE = (4, 6)
ONES = np.ones(SHAPE)
ANGLES = np.arange(5.0)
CONE = tb.ConeBeam(ANGLES, bins=6, rows=4, bin_width=2.0, row_height=2.0, source_origin=20, origin_detector=20)
TERMS = {
    "L1": tb.L1(0.5),
    "weighted L1": tb.L1(ONES),
    "L21": tb.L21(0.5, components=2),
    "Nuclear": tb.Nuclear(0.5, 1),
    "Huber": tb.Huber(0.5, 2),
    "Box": tb.Box(0, 1),
    "NonNegative": tb.NonNegative(),
    "L2Ball": tb.L2Ball(ONES, 2),
    "LeastSquares": tb.LeastSquares(np.ones((3, 2)), np.ones(3), np.ones(3)),
    "Poisson": tb.Poisson(ONES, 1),
    "Gradient": tb.Gradient(SHAPE, (1, 2)),
    "Blur and Downsample": tb.Downsample(SHAPE) @ tb.Blur(SHAPE),
    "Convolution": tb.Convolution([[1, 4], [0, 1]], SHAPE),
    "Wavelet": tb.Wavelet(SHAPE, "haar"),
    "Stack": tb.Stack([tb.Gradient(SHAPE), tb.Blur(SHAPE)]),
    "composition": tb.Gradient(SHAPE) @ tb.Blur(SHAPE),
    "parallel beam": tb.Projector(tb.ParallelBeam(ANGLES, 6), 4, 1.0, "native"),
    "fan beam": tb.Projector(tb.FanBeam(ANGLES, 6, 2.0, 20, 20), 4, 1.0, "native"),
    "cone beam": tb.Projector(CONE, (3, 4, 4), 1.0, "native"),
    "trajectory": tb.Projector(tb.Trajectory.from_geometry(CONE), (3, 4, 4), 1.0, "native"),
}
METHODS = [
    tb.DualForwardBackward(2, 0.5, 0.1),
    tb.PrimalDualForwardBackward(2, 0.5, 0.1, 0.1, 1e-3),
    tb.DualThreeOperator(),
    tb.PrimalDualThreeOperator(inner_tol=1e-3),
]


def hashed(term):
    """What goes into the hash, with each array's shape in its place."""
    items = [{"array": item.shape} if getattr(item, "ndim", 0) else item for item in term.fingerprint()]
    return json.dumps(items)


def stored_method(method, folder):
    path = Path(folder, "checkpoint.npz")
    tb.denoise_tv(ONES, 1, method=method, tol=0, max_iter=1, checkpoint=path)
    with np.load(path) as stored:
        header = json.loads(str(stored["header"]))
        return [header["method"], header["scheme"], sorted(stored.files), sorted(header["numbers"])]


@pytest.fixture(scope="module")
def released():
    return json.loads((Path(__file__).parent / "fixtures/fingerprints_0.3.0.json").read_text())


@pytest.mark.parametrize("name", TERMS)
def test_functions_and_operators_are_hashed_as_they_were(name, released):
    assert hashed(TERMS[name]) == released["terms"][name]


@pytest.mark.parametrize("index", range(len(METHODS) + 1))
def test_methods_and_their_state_are_stored_under_the_same_names(index, released, tmp_path):
    assert stored_method([*METHODS, "auto"][index], tmp_path) == released["methods"][index]
