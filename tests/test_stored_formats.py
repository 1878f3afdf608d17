"""Files that a release wrote must open for ever. Never regenerate a fixture: add one for each new format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from helpers import distance

import tribox_gpu as tb
from tribox_gpu.solvers.checkpoint import behaviour_of

FIXTURES = Path(__file__).parent / "fixtures"
DATA = (np.arange(30.0).reshape(5, 6) * 7) % 11
GEOMETRY = tb.FanBeam(np.arange(5.0), 6, 2.0, 20, 20)
CHECKPOINTS = {
    "ct": lambda **k: tb.reconstruct_ct(DATA, GEOMETRY, 4, 1.0, 0.5, **k),
    "sr": lambda **k: tb.super_resolve(DATA[:2, :3], **k),
    "lasso": lambda **k: tb.fused_lasso(DATA, DATA[:, 0], **k),
    "paper": lambda **k: tb.denoise_tv(DATA, 2, method=tb.PrimalDualThreeOperator(2), **k),
}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_checkpoint_format_1(name, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint_1_{name}.npz", tmp_path)
    stored = CHECKPOINTS[name](checkpoint=path, tol=0, max_iter=0)
    assert stored.iterations == 20
    assert np.array_equal(stored.x, np.load(path)["x"])
    assert distance(CHECKPOINTS[name](checkpoint=path, tol=1e-5).x, CHECKPOINTS[name](tol=1e-5).x) < 1e-3


def test_checkpoint_format_2(tmp_path):
    def solve(**options):
        return tb.reconstruct_ct(
            np.tile(DATA, (2, 1)), GEOMETRY.replace(angles=np.arange(10) / 2), 4, 1.0, 0.5, **options
        )

    path = shutil.copy(FIXTURES / "checkpoint_2_subsets.npz", tmp_path)
    stored = solve(checkpoint=path, tol=0, max_iter=0)
    assert (stored.method, stored.iterations) == ("subset primal-dual", 8)
    assert np.array_equal(stored.x, np.load(FIXTURES / "checkpoint_2_subsets.npz")["x"])
    assert distance(solve(checkpoint=path, tol=1e-5).x, solve(tol=1e-5).x) < 1e-3


class Softened:
    def __call__(self, x):
        return np.hypot(1, x - DATA[:4]).sum()

    def gradient(self, x):
        return (x - DATA[:4]) / np.hypot(1, x - DATA[:4])


def problem_of_release_3(name):
    if name == "search":
        return tb.Problem(Softened(), tb.L2Ball(5, 9), tb.Huber(0.2, 1), tb.Gradient((4, 6)))
    operators = [tb.Convolution([[1, 4], [0, 1]], (4, 6)), tb.Wavelet((4, 6), "haar")]
    return tb.Problem(None, tb.NonNegative(), [tb.Poisson(DATA[:4], 1), tb.L1(DATA[1:] / 20)], operators)


@pytest.mark.parametrize("name", ["counts", "search"])
def test_checkpoints_of_the_functions_and_the_method_that_came_with_0_3_0(name, tmp_path):
    path, problem = shutil.copy(FIXTURES / f"checkpoint_2_{name}.npz", tmp_path), problem_of_release_3(name)
    stored = tb.solve(problem, checkpoint=path, tol=0, max_iter=0)
    assert stored.iterations == 20
    assert np.array_equal(stored.x, np.load(FIXTURES / f"checkpoint_2_{name}.npz")["x"])
    assert distance(tb.solve(problem, checkpoint=path, tol=1e-6).x, tb.solve(problem, tol=1e-6).x) < 1e-3


def test_a_fusion_that_a_release_began_goes_on_from_its_image(tmp_path):
    """That release read oblique scans otherwise, and had other bounds."""
    scan, upright, turned = np.add.outer(DATA, [20.0, 21]), np.diag([1.0, 1, 2, 1]), np.diag([1.0, 1, 2, 1])
    turned[:2, :2] = [[0.96, -0.28], [0.28, 0.96]]

    def fuse(scan=scan, **options):
        return tb.fuse_scans([scan, scan], [upright, turned], 1, 0.3, 0.5, **options)

    path = shutil.copy(FIXTURES / "checkpoint_2_fusion.npz", tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        fuse(9 * scan, checkpoint=path)
    stored = fuse(checkpoint=path, tol=0, max_iter=0)
    assert stored.iterations == 20
    assert np.array_equal(stored.x[stored.x != 0], np.load(FIXTURES / "checkpoint_2_fusion.npz")["x"][stored.x != 0])
    assert fuse(checkpoint=path, tol=0, max_iter=30).iterations == 30  # which saves it anew
    assert behaviour_of(path).version <= 2
    assert distance(fuse(checkpoint=path, tol=1e-4).x, fuse(tol=1e-4).x) < 3e-3


def test_a_released_ct_checkpoint_goes_on_with_its_own_scheme(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_1_ct_views.npz", tmp_path)
    result = tb.reconstruct_ct(
        np.tile(DATA, (2, 1)), GEOMETRY.replace(angles=np.arange(10) / 2), 4, 1.0, checkpoint=path
    )
    assert (result.method, result.converged, result.weight) == ("adaptive primal-dual", True, 0.5)


def test_store_and_record_format_1(tribox, tmp_path):
    shutil.copytree(FIXTURES / "stack_1", tmp_path, dirs_exist_ok=True)
    assert "1 computed on cpu, 1 already done" in tribox("ct --settings record.toml -o out.zarr --device cpu")
    first, second = zarr.open_array("out.zarr")[:]
    assert distance(second, first) < 1e-2  # the scan's two rows are the same


def test_a_released_record_and_store_get_no_repairs(tribox, tmp_path):
    """Their scan has zingers, and a sample that is wider than the detector."""
    shutil.copytree(FIXTURES / "stack_1_unrepaired", tmp_path, dirs_exist_ok=True)
    released = zarr.open_array("out.zarr")[0]
    tribox("ct --settings out.zarr.toml -o again.npy --rows 0 --device cpu")
    assert distance(np.load("again.npy"), released) < 1e-4
    command = "ct scan.npy --beam parallel --angles 0:180:7.5 --flat 1000 --offset 0 --fbp --device cpu -o"
    assert "1 computed on cpu, 1 already done" in tribox(command, "out.zarr")
    assert distance(zarr.open_array("out.zarr")[1], released) < 1e-4
    tribox(command, "new.zarr")
    assert distance(zarr.open_array("new.zarr")[1], released) > 0.2


@pytest.mark.parametrize("version", [2, 3, 4])
def test_later_stores_and_records(version, tribox, tmp_path):
    shutil.copytree(FIXTURES / f"stack_{version}", tmp_path, dirs_exist_ok=True)
    assert "1 computed on cpu, 1 already done" in tribox("ct --settings out.zarr.toml -o out.zarr --device cpu")
    first, second = zarr.open_array("out.zarr")[:]
    assert distance(second, first) < 1e-4


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_volume_in_ome_zarr(version, tribox, tmp_path):
    shutil.copytree(FIXTURES / f"volume_{version}", tmp_path, dirs_exist_ok=True)
    stored = zarr.open_array("out.ome.zarr/0")[:3]
    assert "1 computed on cpu, 3 already done" in tribox("ct --settings out.ome.zarr.toml -o out.ome.zarr --device cpu")
    volume = zarr.open_array("out.ome.zarr/0")[:]
    assert np.array_equal(volume[:3], stored)
    assert distance(volume[3], volume[0]) < 0.02  # the ball is centred on the plane of the source


def test_a_helix_in_format_3(tribox, tmp_path):
    shutil.copytree(FIXTURES / "helix_3", tmp_path, dirs_exist_ok=True)
    assert "1 computed on cpu, 3 already done" in tribox("ct --settings out.zarr.toml -o out.zarr --device cpu")
    assert distance(zarr.open_array("out.zarr")[:], np.load("whole.npy")) < 3e-3


SLICE = "ct stack.npy --beam parallel --angles 0:180:7.5 --flat 1000 --rows 0 --offset 0.1 --bin 2"
CONE = (
    "ct cone.npy --beam cone --angles 0:360:30 --bin-width 2 --source-origin 40 --origin-detector 40 --flat 5000 "
    "--offset 0.1 --angle-fix none --tilt 1 --bin 2"
)


@pytest.mark.parametrize(("command", "name"), [(SLICE, "slice_0.1.0"), (SLICE, "slice_0.2.0"), (CONE, "cone_0.2.0")])
def test_a_command_that_a_release_began_goes_on(command, name, tribox, tmp_path):
    """Its checkpoint holds a hash of the prepared data, which now round otherwise."""
    shutil.copytree(FIXTURES / "commands", tmp_path, dirs_exist_ok=True)
    flags = f"--checkpoint {name}.npz --tol 0 --device cpu -o"
    tribox(command, flags, "begun.npy --max-iter 10")
    assert np.array_equal(np.load("begun.npy"), np.load(FIXTURES / f"commands/{name}.npz")["x"])
    assert "iterations: 30" in tribox(command, flags, "further.npy --max-iter 30")
    shutil.copy(FIXTURES / f"commands/{name}.npz", tmp_path)
    assert "another problem" in tribox(command, "--dark 20", flags, "other.npy", status=1)


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("factor", "sr axial.nii.gz --factor 1,1,2 --rank-weight 0"),
        ("stack", "sr axial.nii.gz --voxel-size 2"),
        ("fusion", "sr axial.nii.gz sagittal.nii.gz --voxel-size 2 --rank-weight 0"),
    ],
)
def test_a_super_resolution_that_0_3_0_began_keeps_its_model_and_its_grid(name, command, tribox, tmp_path):
    shutil.copytree(FIXTURES / "commands", tmp_path, dirs_exist_ok=True)
    flags = f"--checkpoint {name}_0.3.0.npz --tol 0 --device cpu -o"
    stored = np.load(FIXTURES / f"commands/{name}_0.3.0.npz")["x"]
    tribox(command, flags, "begun.npy --max-iter 10")
    begun = np.load("begun.npy")
    assert np.array_equal(begun[begun != 0], stored[begun != 0])
    assert np.mean(begun != 0) > 0.4
    for iterations in (20, 30):  # the second goes on from a file that this release saved
        assert f"iterations: {iterations}" in tribox(command, flags, f"{iterations}.npy --max-iter {iterations}")
