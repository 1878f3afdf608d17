"""Absurd sizes get a quick refusal that names them."""

import nibabel
import numpy as np
import pytest
from helpers import counts_stack

import tribox_gpu as tb
from tribox_gpu.backend import cpu
from tribox_gpu.tomography.projectors import TrajectoryCoverage

SLICE = "ct scan.npy --beam parallel --axes view,row,bin --flat 1000 --offset 0 --rows 0 --fbp --angles"
CONE = "ct scan.npy --beam cone --angles 0:360 --flat 1000 --bin-width 1 --source-origin 99 --origin-detector 99 --fbp"
pytestmark = pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{SLICE} 0:180:0.000001", "more than any scan has"),
        (f"{SLICE} 0:180 --rings 1000000001", "rings cannot be 1000000001 bins wide"),
        (f"{SLICE} 0:180 --pixel-size 1e-320", "pixel_size"),
        (f"{SLICE} 0:180 --shape 100000", "smaller --shape"),
        (f"{CONE} --shape 10000000,16,16", "shape (10000000, 16, 16) is too large"),
        (f"{CONE} --row-height 1e9", "row_height"),
        (f"{CONE} --shape 100000,16,16", "sees only 4 of its 100000 slices"),
        (f"{CONE} --row-height 1e-300", "row_height"),
        (f"{CONE} --source-origin 1e300", "source_origin"),
        (f"{CONE} --row-offset 1e9", "row_offset"),
        ("denoise cube.nii --spacing 1e300", "spacing"),
        ("sr cube.nii --voxel-size 1e9", "voxel_size 1e+09 is larger than"),
        ("sr cube.nii --blur 1e9", "a blur of 1e+09 pixels"),
        ("sr cube.nii --voxel-size 1e-300", "voxel_size 1e-300 is too small"),
        ("sr cube.nii cube.nii --voxel-size 1e-9", "voxel_size 1e-09 is too small"),
        ("sr cube.nii --voxel-size 1 --slice-thickness 1e5", "slice thickness of 100000"),
        ("sr cube.nii --factor 2 --slice-thickness 1e5", "slice thickness of"),
    ],
)
def test_an_absurd_size_is_named(command, message, tribox, rng, monkeypatch):
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 4 * 10**9)
    np.save("scan.npy", counts_stack(4)[0])
    nibabel.save(nibabel.Nifti1Image(rng.random((8, 8, 8)), np.eye(4)), "cube.nii")
    assert message in tribox(command, "-o out.npy --device cpu", status=1)


def test_the_plan_counts_an_output_that_is_gathered_in_memory(tribox, monkeypatch):
    np.save("scan.npy", counts_stack(16)[0])
    command = f"{CONE} --offset 0 --tilt 0 --drift none --shape 64 --device cpu -o"  # which is 1.05 MB
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 1_600_000)
    assert "plan: whole" in tribox(command, "out --tiff-folder")
    assert "plan: in 3 slabs" in tribox(command, "out.npy")
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 1_000_000)
    assert "--tiff-folder" in tribox(command, "other.npy", status=1)


def test_the_views_near_a_slab_are_those_that_a_full_search_finds(rng):
    circle = tb.ConeBeam(rng.permutation(400) / 20, 8, 6, 1.0, 1.0, 30, 30)
    coverage = TrajectoryCoverage(tb.Trajectory.helix(circle, pitch=4), 0.5, 30.0, 2.0, range(60))
    for start in range(-3, 63, 4):
        slices = range(start, start + 3)
        lines = (coverage._first < slices.stop) & (coverage._stop > slices.start)
        views, used = coverage.meeting(slices)
        assert np.array_equal(views, np.flatnonzero(lines.any(axis=1)))
        assert np.array_equal(used, lines[views])
