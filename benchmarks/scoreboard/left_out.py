"""Real scans have no truth. So a volume is scored by how well it predicts a scan that it was not made from."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from tribox_gpu.io.images import Image


class Subject(NamedTuple):
    stacks: tuple[str, ...]
    left_out: str
    centre: tuple[float, float, float]  # of the ball that is scored, in mm
    radius: float
    mask: str | None = None


_FETUS = "fetal/sub-01_run-{}_T2w{}.nii.gz"
_PROSTATE = "prostate-0001/{}.nii.gz"
SUBJECTS = {
    "prostate 0000": Subject(("prostate/axial", "prostate/coronal"), "prostate/sagittal", (-39, -20.1, -33), 20),
    "prostate 0001": Subject(
        (_PROSTATE.format("axial"), _PROSTATE.format("coronal")), _PROSTATE.format("sagittal"), (22.2, -32.8, -17.1), 20
    ),
    "fetus": Subject(
        (_FETUS.format(1, ""), _FETUS.format(3, "")),
        _FETUS.format(5, ""),
        (-1.3, 5.3, 3.5),
        24,
        _FETUS.format(1, "_desc-brain_mask"),
    ),
}


def prediction_db(volume: np.ndarray, affine: np.ndarray, scan: Image, subject: Subject) -> float:
    """Within the ball, on pixels of about 1 mm, after the best rigid motion and quadratic gain."""
    assert scan.affine is not None
    steps = scan.affine[:3, :3]
    sizes = np.linalg.norm(steps, axis=0)
    wide = np.maximum(np.round(1 / sizes), 1).astype(int)
    whole = scan.values[tuple(slice(side // k * k) for side, k in zip(scan.values.shape, wide, strict=True))]
    means = whole.reshape(np.column_stack([np.array(whole.shape) // wide, wide]).ravel()).mean(axis=(1, 3, 5))
    offsets = (
        (np.argwhere(np.ones(means.shape)) * wide + (wide - 1) / 2) @ steps.T + scan.affine[:3, 3] - subject.centre
    )
    inside = np.linalg.norm(offsets, axis=1) < subject.radius
    offsets = offsets[inside]
    measured = means.ravel()[inside]
    points = offsets + np.multiply.outer((np.arange(5) - 2) / 5, steps[:, sizes.argmax()])[:, None]
    linear = np.column_stack([np.ones(len(offsets)), offsets / subject.radius])
    gains = (linear[:, :, None] * linear[:, None])[:, *np.triu_indices(4)]
    to_indices = np.linalg.inv(affine)

    def unexplained(move: np.ndarray, image: np.ndarray, some: slice) -> float:
        places = (
            Rotation.from_rotvec(move[3:] / subject.radius).apply(points[:, some].reshape(-1, 3))
            + move[:3]
            + subject.centre
        )
        read = map_coordinates(image, to_indices[:3, :3] @ places.T + to_indices[:3, 3:], order=1, mode="nearest")
        columns = read.reshape(5, -1).mean(axis=0)[:, None] * gains[some]
        return float(np.std(columns @ np.linalg.lstsq(columns, measured[some])[0] - measured[some]) / measured.std())

    move = np.zeros(6)
    for blur in (3, 1.5, 0):
        image = gaussian_filter(volume.astype(np.float64), blur / np.linalg.norm(affine[:3, :3], axis=0))
        options = {"eps": 0.05, "maxiter": 30, "gtol": 1e-4}
        move = minimize(unexplained, move, (image, slice(None, None, 5)), "BFGS", options=options).x
    return -20 * np.log10(unexplained(move, image, slice(None)))
