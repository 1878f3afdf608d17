"""Scans that moved, are shaded or have bad slices, and the operator that reads them."""

import json
import runpy
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import distance
from scipy.ndimage import affine_transform, gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

import tribox_gpu as tb
from tribox_gpu.diagnostics import collect_diagnostics
from tribox_gpu.io.images import Image, read_image
from tribox_gpu.io.spaces import on_grid_of
from tribox_gpu.mri.multi_stack.boundary_weights import without_bright_ends
from tribox_gpu.mri.multi_stack.grids import Grid
from tribox_gpu.mri.multi_stack.inputs import as_stack
from tribox_gpu.mri.multi_stack.masks import binary_mask
from tribox_gpu.operators.slices import ThickSlices, slice_stack

SIDE = 48
CENTRE = np.full(3, (SIDE - 1) / 2)
RADII = np.linalg.norm(np.indices((SIDE,) * 3) - CENTRE[0], axis=0)
BLOBS = gaussian_filter(np.random.default_rng(1).standard_normal(RADII.shape), 2) > 0
HEAD = gaussian_filter((RADII < 18) * (80 + 70.0 * BLOBS), 0.7).astype(np.float32)
QUICK = {"voxel_size": 1, "rank_weight": 0, "tv_weight": 0.5, "tol": 0, "max_iter": 20}


def pose(shift=(0, 0, 0), degrees=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = CENTRE + shift - matrix[:3, :3] @ CENTRE
    return matrix


def scanned(axis, *poses, volume=HEAD, gain=1):
    """Slices of three voxels along the last axis, which take the poses in turns, and their affine."""
    order = [k for k in range(3) if k != axis] + [axis]
    moved = [affine_transform(volume, matrix) for matrix in poses] or [volume]
    scans = [(gain * own).transpose(order).reshape(SIDE, SIDE, -1, 3).mean(axis=3) for own in moved]
    values = np.stack([scans[k % len(scans)][..., k] for k in range(SIDE // 3)], axis=2)
    affine = np.eye(4)
    affine[axis, axis], affine[axis, 3] = 3, 1
    return (values + np.random.default_rng(axis).normal(0, 1, values.shape)).astype("f4"), affine[:, [*order, 3]]


def fused(*scans, **options):
    return tb.fuse_scans(*zip(*scans, strict=True), **QUICK | options)


def error(result, inside=RADII < 21):
    image = affine_transform(result.x, np.linalg.inv(result.affine), output_shape=HEAD.shape, order=1)
    return distance(image[inside], HEAD[inside])


def apart(found, true):
    change = np.linalg.inv(true) @ found
    turn = Rotation.from_matrix(change[:3, :3]).magnitude()
    return max(np.linalg.norm(change[:3, :3] @ CENTRE + change[:3, 3] - CENTRE), np.rad2deg(turn))


@pytest.fixture(scope="module")
def still():
    return fused(*map(scanned, range(3)))


def test_scans_that_did_not_move_are_left_as_they_are(still):
    assert still.x.shape == HEAD.shape
    assert not still.fitted
    assert all(np.array_equal(motion, np.eye(4)) for motion in still.motion)
    assert error(still) < 0.03
    assert still.x.min() == 0


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_slices_with_any_poses_read_a_ramp_and_are_matched(place, seed, gaussian):
    rng, shape = np.random.default_rng(seed), (3, 5, 6)
    to_volume = np.tile(np.eye(4), (3, 1, 1))
    to_volume[:, :3, :3] = Rotation.random(3, random_state=seed).as_matrix() * [2.5, 1.2, 0.9]
    to_volume[:, :3, 3] = 10 + rng.uniform(-1, 1, (3, 3)) - to_volume[:, :3, :3] @ [1, 2, 2.5]
    A, slope = ThickSlices((20, 21, 22), [slice_stack((20, 21, 22), shape, to_volume, 1.2, gaussian)]), [0.5, -1, 0.7]
    ramp = np.tensordot(slope, np.indices(A.domain_shape), 1)
    places = np.einsum("sab,bsij->asij", to_volume[:, :3], np.concatenate([np.indices(shape), np.ones((1, *shape))]))
    assert np.abs(place.get(A(place.put(ramp))) - np.tensordot(slope, places, 1).ravel()).max() < 0.15
    to_volume[:, :3, 3] -= 8  # partly outside
    A = ThickSlices(A.domain_shape, [slice_stack(A.domain_shape, shape, to_volume, 1.2, gaussian), *A.stacks])
    x, y = rng.standard_normal(A.domain_shape), rng.standard_normal(A.range_shape)
    assert np.vdot(place.get(A(place.put(x))), y) == pytest.approx(np.vdot(x, place.get(A.adjoint(place.put(y)))))


@pytest.mark.parametrize("shift", [0, 0.5])
def test_aligned_slices_are_plain_means(shift, rng):
    x, to_volume = rng.random((13, 5, 6)), np.tile(np.diag([4.0, 1, 1, 1]), (3, 1, 1))
    to_volume[:, 0, 3] = 1.5 + shift
    means = ((1 - shift) * x[:-1] + shift * x[1:]).reshape(3, 4, 5, 6).mean(axis=1)
    A = ThickSlices(x.shape, [slice_stack(x.shape, means.shape, to_volume, 1, False)])
    assert distance(A(x), means) < (0.03 if shift else 1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_motion_and_a_bias_field_are_found_and_undone(seed, still):
    rng = np.random.default_rng(seed)
    shift, turn = (size * v / np.linalg.norm(v) for size, v in zip((4, 25), rng.standard_normal((2, 3)), strict=True))
    moves, ramp = [pose(shift, turn), pose(-shift / 3, turn[::-1] / 8)], np.linspace(0.7, 1.3, SIDE)
    result = fused(scanned(0), scanned(1, moves[0], gain=ramp), scanned(2, moves[1], gain=1.5 * ramp[:, None]))
    assert max(map(apart, result.motion[1:], moves)) < 0.5
    assert "25 degrees, a bias field of" in result.fitted["scan 1"]
    assert error(result) < 1.5 * error(still)


def test_a_bias_field_is_not_called_motion_and_motion_that_is_left_is_named(still):
    ramps = np.indices(HEAD.shape) / CENTRE[0] * 0.4 + 0.6
    result = fused(scanned(0), scanned(1, gain=ramps[1]), scanned(2, gain=ramps[2]))
    assert [done.startswith("a bias field of") for done in result.fitted.values()] == [True, True]
    assert error(result) < 1.25 * error(still)
    with pytest.warns(tb.TriboxWarning, match="scan 0 and scan 1 show motion of 3"):
        assert fused(scanned(0), scanned(1, pose((3, 0, 0))), register="none", max_iter=1).x.shape == HEAD.shape


def test_interleaved_slices_are_put_back(still):
    scans = scanned(0), scanned(1, pose((1.5, 0.5, -1), (0, 3, 0)), pose((-1.5, -0.5, 1), (0, -3, 0))), scanned(2)
    result = fused(*scans)
    assert [name for name, done in result.fitted.items() if "slices moved" in done] == ["scan 1"]
    with collect_diagnostics():
        assert error(result) < min(0.6 * error(fused(*scans, register="scans")), 1.6 * error(still))


def test_a_bad_slice_is_named_and_counts_for_less(still):
    scans = list(map(scanned, range(3)))
    scans[1][0][..., 7] *= 0.4
    with pytest.warns(tb.TriboxWarning, match=r"slice\(s\) 7 of scan 1 do not fit"):
        assert error(fused(*scans)) < 1.3 * error(still)


def test_a_mask_says_which_part_to_follow():
    move, inner = pose((2, -1, 1), (8, 0, -6)), RADII < 11
    changed = np.where(RADII < 14, affine_transform(HEAD, move), HEAD)
    first = scanned(2)
    result = fused(first, scanned(0, volume=changed), mask=inner[..., 1::3])
    assert apart(result.motion[1], move) < 1
    assert max(result.x.shape) < 34
    assert error(result, inner) < 0.04
    with pytest.raises(ValueError, match="the mask, which lies on the first scan"):
        fused(first, mask=inner)


def test_scans_that_disagree_get_a_heavier_weight_and_no_low_rank(rng):
    agreeing = [scanned(axis) for axis in (0, 1)]
    blotches = [60 * gaussian_filter(rng.standard_normal(values.shape, "f4"), (1.5, 1.5, 0)) for values, _ in agreeing]
    blotched = [(values + own, affine) for (values, affine), own in zip(agreeing, blotches, strict=True)]
    result = fused(*blotched, tv_weight="auto", rank_weight="auto", register="scans")
    assert result.rank_weight == 0
    assert error(result) < error(fused(*blotched, tv_weight=result.weight / 5, register="scans"))


def test_one_thick_scan_is_no_worse_than_cubic_interpolation(rng):
    truth = gaussian_filter(60 + 50.0 * BLOBS[:32, :32, :32], 0.8)
    truth *= 1 + 0.25 * gaussian_filter(rng.standard_normal(truth.shape), 1)
    scan, affine = truth.reshape(32, 32, 8, 4).mean(axis=3) + rng.normal(0, 2, (32, 32, 8)), np.diag([1.0, 1, 4, 1])
    affine[2, 3] = 1.5
    cubic = affine_transform(scan, np.linalg.inv(affine), output_shape=truth.shape, mode="nearest")
    for result in (tb.fuse_scans([scan], [affine], 1), tb.super_resolve(scan, (1, 1, 4), 0, "auto", "auto")):
        assert result.rank_weight == 0
        assert distance(result.x, truth) < 1.03 * distance(cubic, truth)


def test_thickness_belongs_to_the_normal_and_comes_from_the_json_file(tribox, rng):
    truth, near = gaussian_filter(rng.random((12, 12, 12)), 1), np.abs(np.subtract.outer(*[np.arange(12)] * 2)) < 2
    scan = np.tensordot(near / near.sum(axis=1, keepdims=True), truth, 1)
    file = nibabel.Nifti1Image(scan.astype("f4"), np.eye(4))
    file.header.set_dim_info(slice=0)
    nibabel.save(file, "a.nii.gz")
    with open("a.json", "w", encoding="utf-16") as notes:
        json.dump({"Manufacturer": "é", "SliceThickness": 3}, notes)
    tribox("sr a.nii.gz -o o.nii --voxel-size 1 --tv-weight 1e-4 --rank-weight 0 --tol 1e-3")
    assert distance(nibabel.load("o.nii").get_fdata(), truth) < 0.5 * distance(scan, truth)


@pytest.mark.parametrize("text", ['{"SliceThickness": "n/a"}', '{"SliceThickness": -1}', '{"SliceThickness": 3'])
def test_a_bad_json_file_is_named(text, tmp_path):
    nibabel.save(nibabel.Nifti1Image(HEAD[:2], np.eye(4)), tmp_path / "a.nii")
    (tmp_path / "a.json").write_text(text)
    with pytest.warns(tb.TriboxWarning, match=r"a\.json.*their spacing"):
        assert read_image(tmp_path / "a.nii").thickness is None


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
def test_the_command_takes_a_mask_on_any_grid_and_minds_the_headers(tribox):
    files = {"a": scanned(2), "b": scanned(0, pose((2, 0, 0))), "mask": ((RADII < 15).astype("u1"), np.eye(4))}
    for name, (values, affine) in files.items():
        nibabel.save(nibabel.Nifti1Image(values, affine), f"{name}.nii")
    command = "sr a.nii b.nii -o o.nii --force --voxel-size 2 --tv-weight 1 --rank-weight 0 --tol 0 --max-iter 2"
    assert "b.nii: moved by 2" in tribox(command, "--mask mask.nii --register scans")
    assert max(nibabel.load("o.nii").shape) < SIDE / 2
    file = nibabel.Nifti1Image(*files["b"])
    file.set_sform(files["b"][1], "mni")
    nibabel.save(file, "b.nii")
    assert "different coordinate spaces" in tribox(command)
    file.set_sform(None, 0)
    nibabel.save(file, "b.nii")
    assert "b.nii has no orientation" in tribox(command, status=1)


def test_the_fetus_predicts_a_scan_that_was_left_out(shared):
    scoring = runpy.run_path(Path(__file__).parents[2] / "benchmarks/scoreboard/left_out.py")
    case, folder = scoring["SUBJECTS"]["fetus"], shared / "data/thick-slices"
    images = [read_image(folder / name) for name in case.stacks]
    mask = read_image(folder / case.mask).values
    result = tb.fuse_scans([image.values for image in images], [image.affine for image in images], 1.5, mask=mask)
    assert scoring["prediction_db"](result.x, result.affine, read_image(folder / case.left_out), case) > 6


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_aligned_stacks_are_read_as_the_kernel_reads_them(seed, gaussian, monkeypatch):
    rng = np.random.default_rng(seed)
    stacks = []
    for _ in range(2):
        to_volume = np.eye(4)
        to_volume[:3, :3] = np.diag([2.5, -1, 0.8])[rng.permutation(3)]
        to_volume[:3, 3] = 5 + rng.uniform(-3, 3, 3) - to_volume[:3, :3] @ [2, 4, 5]
        stacks.append(slice_stack((10, 11, 12), (5, 9, 11), np.tile(to_volume, (5, 1, 1)), 1.2, gaussian))
    by_kernel = ThickSlices((10, 11, 12), stacks)
    x = rng.random(by_kernel.domain_shape)
    y = rng.random(by_kernel.range_shape)
    expected = by_kernel(x), by_kernel.adjoint(y)
    monkeypatch.setattr("tribox_gpu.operators.slices._MIN_SEPARABLE_PIXELS", 0)
    monkeypatch.setattr(ThickSlices, "_sample", None)
    by_matrices = ThickSlices((10, 11, 12), stacks)
    assert distance(by_matrices(x), expected[0]) < 1e-9
    assert distance(by_matrices.adjoint(y), expected[1]) < 1e-9


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_deformation_is_not_taken_for_moving_slices(seed):
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.standard_normal((3, *HEAD.shape)), (0, 4, 4, 4))
    deformed = map_coordinates(HEAD, np.indices(HEAD.shape) + 1.2 * field / field.std(), order=1)
    result = fused(scanned(0), scanned(1, volume=deformed), max_iter=1)
    assert not any("slices moved" in done for done in result.fitted.values())


@pytest.mark.parametrize("tight", [False, True])
def test_zeros_outside_each_stacks_own_mask_are_missing(tight):
    """A loose mask shows itself only where another stack has tissue."""
    masks = [(RADII < 21) & (np.indices(HEAD.shape)[0] < 33), (15 if tight else 21) > RADII]
    stacks = [scanned(0), scanned(1)]
    kept = [scanned(axis, volume=100.0 * mask)[0] > 50 for axis, mask in enumerate(masks)]
    results = [
        fused(*((np.where(own, values, fill), affine) for (values, affine), own in zip(stacks, kept, strict=True)))
        for fill in (0, np.nan)
    ]
    assert results[0].fitted["scan 0"] == "zeros taken for a mask"
    assert distance(results[0].x, results[1].x) < 1e-3


def test_a_background_of_zeros_is_kept():
    stacks = [scanned(axis) for axis in range(2)]
    assert not fused(*((values * (values > 5), affine) for values, affine in stacks), max_iter=1).fitted


@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize(("level", "words"), [(1000, "is blank"), (50, "as a mask does")])
def test_a_blank_scan_or_a_mask_among_the_scans_is_named_and_left_out(level, words, position):
    stacks = [scanned(0), scanned(1)]
    expected = fused(*stacks, max_iter=2)
    values, affine = scanned(2)
    stacks.insert(position, ((values > level).astype("f4"), affine))
    with pytest.warns(tb.TriboxWarning, match=f"scan {position} .*{words}.*left out"):
        result = fused(*stacks, max_iter=2)
    assert np.array_equal(result.x, expected.x)
    assert len(result.motion) == 3


def test_soft_masks_and_maps_of_labels():
    grid = Grid(HEAD.shape, np.eye(4))
    soft = gaussian_filter((RADII < 15).astype(float), 2, truncate=8)
    for mask in (soft, np.rint(255 * soft), np.where(soft > 0.5, 1, np.nan), (soft > 0.5) * (1 + 4 * BLOBS)):
        assert np.mean(binary_mask(mask, grid) != (soft > 0.5)) < 1e-3


def test_a_small_mask_is_grown_so_that_motion_is_still_undone():
    move = pose((2, -2, 1))
    with pytest.warns(tb.TriboxWarning, match="too small to register"):
        result = fused(scanned(2), scanned(0, move), mask=(RADII < 3)[..., 1::3])
    assert error(result, RADII < 3) < 0.05


def test_a_mask_without_its_header_is_taken_voxel_for_voxel_and_a_stray_one_is_named():
    values, affine = scanned(0)
    mask = values > 50
    with pytest.warns(tb.TriboxWarning, match="voxel for voxel"):
        assert np.array_equal(on_grid_of(Image(values, affine), Image(mask, np.eye(4))), mask)
    with pytest.warns(tb.TriboxWarning, match="of the mask lies in the first scan"):
        on_grid_of(Image(values, affine), Image(mask, pose((30, 0, 0)) @ affine))


@pytest.mark.parametrize("short", [1, 2])
def test_a_bright_end_slice_is_not_amplified(short):
    volume = 100 + HEAD / 4
    first, affine = scanned(1, volume=volume)
    second = scanned(0, volume=volume)
    second[0][..., -1] *= 1.1
    result = fused((first[:-short], affine), second, max_iter=100)
    assert result.x.mean() == pytest.approx(volume.mean(), rel=0.02)
    assert result.x[-3:].mean(axis=(1, 2)).max() < 112


def test_bright_fluid_in_an_end_slice_gives_way_to_the_other_stack():
    def stack(axis, name):
        values, affine = scanned(axis, volume=np.full(HEAD.shape, 100.0))
        return as_stack(name, values, Grid(values.shape, affine), 2, None, False)

    slab = stack(0, "slab")[slice(4, 12), slice(0, SIDE), slice(0, SIDE)]
    slab.values[...] *= 0.98  # equal values would be told apart by rounding
    slab.values[-1, :20] *= 1.3
    weights = without_bright_ends([slab, stack(1, "whole")], Grid(HEAD.shape, np.eye(4)))[0].weights
    assert not weights[-1, :17].any()
    assert weights[-1, 26:].all()  # two widths of the smoothing from the bright part
    assert weights[:-1].all()


def test_scans_that_are_all_blank_are_refused():
    with pytest.raises(ValueError, match="scan 0 and scan 1 are all blank"):
        fused(*((0 * values, affine) for values, affine in map(scanned, range(2))))
