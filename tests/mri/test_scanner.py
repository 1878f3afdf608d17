"""One scan under the scanner model, against cubic interpolation and plain array versions."""

import runpy

import cvxpy
import nibabel
import numpy as np
import pytest
from helpers import degrade, distance
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter, zoom

import tribox_gpu as tb
from tribox_gpu.mri.blur_detection import contradicts_blur, shows_paper_blur
from tribox_gpu.mri.missing_data import masked_zeros
from tribox_gpu.mri.scanner import network
from tribox_gpu.operators.hessian import Hessian
from tribox_gpu.operators.interpolation import cubic_matrix, voxel_mean_matrix, zero_filling_matrix

BLOBS = gaussian_filter(np.random.default_rng(1).standard_normal((48, 48, 48)), 2.5) > 0
TISSUE = gaussian_filter(60 + 80.0 * BLOBS, 0.5).astype(np.float32)
STACK = TISSUE.reshape(48, 48, 12, 4).mean(axis=3)


def half_of_kspace(image):
    kept = dctn(image, axes=(0, 1))[: image.shape[0] // 2, : image.shape[1] // 2]
    return idctn(kept, axes=(0, 1)) / 4


def gain_db(truth, coarse, fine):
    cubic = zoom(coarse, np.divide(truth.shape, coarse.shape), mode="reflect", grid_mode=True)
    return tb.snr_db(truth, fine) - tb.snr_db(truth, cubic)


def scanner(image, factor, **options):
    return tb.super_resolve(image, factor, model="scanner", **options)


def save(name, values, spacing):
    nibabel.save(nibabel.Nifti1Image(values, np.diag([*spacing, 1])), name)


@pytest.fixture(scope="module")
def refined():
    return scanner(STACK, (1, 1, 4))


def test_interpolation_matrices_match_scipy(rng):
    line = rng.random(12)
    centres = (np.arange(36) - 1) / 3
    assert np.allclose(cubic_matrix(centres, 12) @ line, zoom(line, 3, mode="reflect", grid_mode=True))
    assert np.allclose(zero_filling_matrix(centres, 12) @ line, 3 * idctn(dctn(line), s=36))
    assert np.allclose(voxel_mean_matrix(np.arange(1.0, 12, 3), 12, 3) @ line, line.reshape(4, 3).mean(axis=1))


def test_the_hessian_of_a_quadratic_and_its_adjoint(rng):
    rows, _, columns = np.indices((7, 2, 8), float)
    hessian = Hessian(rows.shape, [0, 2])
    norms = np.linalg.norm(hessian(rows**2 + 3 * rows * columns), axis=0)
    assert np.allclose(norms[1:-1, :, 1:-1], np.linalg.norm([[2, 3], [3, 0]]))
    matrix = hessian(np.eye(rows.size).reshape(-1, *rows.shape)).reshape(rows.size, -1)
    y = rng.random(hessian.range_shape)
    assert np.allclose(hessian.adjoint(y).ravel(), matrix @ y.ravel())
    assert 0.9 * hessian.norm() < np.linalg.norm(matrix, 2) <= hessian.norm()


def test_the_network_learns_what_no_linear_filter_can(rng):
    inputs = rng.standard_normal((20_000, 5), np.float32)
    targets = np.abs(inputs[:, :1] - inputs[:, 1:2])
    layers = network.train(inputs, targets, rng)
    assert distance(network.predict(layers, 1000 * inputs), 1000 * targets) < 0.05


def test_thick_slices_beat_cubic_interpolation(refined):
    assert gain_db(TISSUE, STACK, refined.x) > 1.5
    assert (refined.weight, refined.rank_weight, refined.converged) == (0, 0, True)


def test_the_result_follows_the_scale_and_the_axes_of_the_scan(refined):
    result = scanner(np.moveaxis(STACK, 2, 0) / 2**40, (4, 1, 1))
    assert distance(np.moveaxis(result.x, 0, 2) * 2**40, refined.x) < 1e-5


def test_slices_that_disagree_are_hardly_sharpened():
    shifted = STACK.copy()
    shifted[..., ::2] = np.roll(STACK[..., ::2], 4, axis=0)
    cubic = zoom(shifted, (1, 1, 4), mode="reflect", grid_mode=True)
    still_cubic = zoom(STACK, (1, 1, 4), mode="reflect", grid_mode=True)
    assert distance(scanner(shifted, (1, 1, 4)).x, cubic) < 0.5 * distance(scanner(STACK, (1, 1, 4)).x, still_cubic)


@pytest.mark.parametrize("noise", [0, 6])
def test_half_of_kspace_beats_cubic_interpolation(noise, rng):
    coarse = half_of_kspace(TISSUE[..., ::12]) + noise * rng.standard_normal((24, 24, 4))
    fine = scanner(coarse, (2, 2, 1)).x
    assert gain_db(TISSUE[..., ::12], coarse, fine) > 0.2
    assert distance(half_of_kspace(fine), coarse) < 0.005 + noise / 100


def test_nothing_mixes_along_an_axis_that_is_not_refined():
    volume = np.stack([half_of_kspace(TISSUE[..., 0]), np.full((24, 24), 7)] * 2, axis=2)
    assert np.abs(scanner(volume, (2, 2, 1)).x[..., 1] - 7).max() < 1e-3


def test_a_given_tv_weight_solves_the_stated_problem():
    coarse = half_of_kspace(TISSUE[:10, :8, 0]).astype(float)
    band = np.stack([half_of_kspace(unit).ravel() for unit in np.eye(80).reshape(-1, 10, 8)], axis=1)
    x = cvxpy.Variable((10, 8))
    misfit = cvxpy.sum_squares(band @ cvxpy.vec(x, "C") - coarse.ravel()) / 2
    variation = cvxpy.sum(cvxpy.abs(cvxpy.diff(x, axis=0))) + cvxpy.sum(cvxpy.abs(cvxpy.diff(x, axis=1)))
    optimum = cvxpy.Problem(cvxpy.Minimize(misfit + 0.5 * variation)).solve()
    assert scanner(coarse, 2, tv_weight=0.5, isotropic=False, tol=1e-6).objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("factor", [(1, 1, 3), (2, 2, 1)])
def test_every_device_gives_the_same_volume(factor, place):
    stack = STACK[:20, :20, :4]
    result = scanner(place.put(stack), factor)
    assert distance(place.get(result.x), scanner(stack, factor).x) < 1e-3


@pytest.mark.parametrize("seed", range(12))
def test_any_small_scan_keeps_its_brightness(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 2, 3, 7, 24], rng.integers(2, 4))
    factors = rng.integers(1, 4, len(shape))
    image = 10 + rng.random(shape) * (seed % 3)
    result = scanner(image, factors, spacing=rng.choice([1, 1, 3], len(shape)))
    assert result.x.shape == tuple(shape * factors)
    assert result.x.mean() == pytest.approx(image.mean(), rel=0.02)


def test_zeros_outside_a_mask_are_missing_and_true_zeros_are_not(rng):
    inside = np.linalg.norm(np.indices(STACK.shape).T * [1, 1, 4] - 23, axis=3).T < 19
    noisy = STACK + rng.normal(0, 2, STACK.shape)
    assert np.array_equal(masked_zeros(noisy * inside, 2), ~inside)
    assert not masked_zeros(gaussian_filter(noisy * inside, 1), 2).any()
    assert not masked_zeros(100.0 * inside, 2).any()
    result = scanner(noisy * inside, (1, 1, 4))
    assert np.array_equal(result.x, scanner(noisy, (1, 1, 4), data_weights=inside).x * np.repeat(inside, 4, axis=2))


def test_the_blur_is_told_from_the_data():
    for truth, factors in ((200 * tb.shepp_logan(128), (2, 2)), (gaussian_filter(TISSUE, 0.7), (1, 1, 4))):
        blurred = degrade(truth, factors, 1)
        sharp = degrade(truth, factors, 0)
        assert shows_paper_blur(blurred, factors)
        assert not contradicts_blur(blurred, factors, [1] * truth.ndim)
        assert not shows_paper_blur(sharp, factors)
    with pytest.warns(tb.TriboxWarning, match="sharper than a blur of 1 fine pixel.*--model scanner"):
        tb.super_resolve(STACK, (1, 1, 4), tol=0, max_iter=1)


def test_the_command_chooses_its_model_and_has_one_method(tribox, refined):
    save("stack.nii", STACK, (0.5, 0.5, 2))
    for flags in ("--factor 1,1,4", "--voxel-size 0.5", "--factor 1,1,4 --tv-weight 0 --rank-weight 0"):
        assert "model: scanner" in tribox("sr stack.nii -o fine.nii --force", flags)
        assert distance(nibabel.load("fine.nii").get_fdata(), refined.x) < 1e-5
    for name, flags in (("a", "--factor 1,1,4"), ("b", "--voxel-size 0.5"), ("c", "--factor 1,1,4 --spacing 1,1,4")):
        tribox(f"sr stack.nii -o {name}.nii --slice-thickness 3 --profile gaussian", flags)
    thicker = scanner(STACK, (1, 1, 4), thickness=6, profile="gaussian").x
    assert max(distance(nibabel.load(f"{name}.nii").get_fdata(), thicker) for name in "abc") < 1e-5
    assert distance(thicker, refined.x) > 0.01

    np.save("blurred.npy", degrade(200 * tb.shepp_logan(64), (2, 2), 1))
    assert "model: paper, since the data show" in tribox("sr blurred.npy -o auto.npy")
    tribox("sr blurred.npy -o paper.npy --model paper")
    assert np.array_equal(np.load("auto.npy"), np.load("paper.npy"))


def test_voxels_of_any_size_keep_a_ramp_in_its_place():
    affine = np.diag([0.5, 1.3, 3.3, 1])
    ramp = np.tensordot([0.5, 1.3, 3.3], np.indices((40, 24, 12)), 1)
    result = tb.fuse_scans([ramp], [affine], 0.9)
    places = np.tensordot(result.affine[:3, :3].sum(axis=0), np.indices(result.x.shape), 1) + result.affine[:3, 3].sum()
    assert np.abs(result.x - places)[4:-4, 6:-6, 9:-9].max() < 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "other"}, "paper or scanner"),
        ({"model": "scanner", "blur": 1}, "no blur"),
        ({"model": "scanner", "profile": "sinc"}, "box or gaussian"),
        ({"model": "scanner", "data_weights": STACK}, "only mark missing values"),
        ({"thickness": 3}, 'need model="scanner"'),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        tb.super_resolve(STACK, **options)


def test_a_measured_head_degraded_as_a_scanner_would(shared):
    gains = runpy.run_path(shared / "degraded_scan.py")["gains"](shared / "data/mri/chris_t1.nii.gz")
    assert gains["in plane"] > 0.4
    assert min(gains["box slices"], gains["Gaussian slices"]) > 0.9


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
def test_the_blur_is_judged_alike_with_a_voxel_size(tribox):
    save("stack.nii", STACK, (1, 1, 4))
    assert "sharper than a blur" in tribox("sr stack.nii -o a.nii --voxel-size 1 --model paper --max-iter 1")
    save("slice.nii", STACK[..., :1], (1, 1, 4))
    for flags in ("--voxel-size 0.5", "--factor 2"):
        assert "model: scanner" in tribox("sr slice.nii -o b.nii --force", flags)
