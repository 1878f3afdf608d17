"""Subsets of views: the same minimiser, a timely stop, and a way out when they stall."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import as_matrix, cone_scan, cvx_minimise, cvx_tv, distance, posed_lines
from scipy.ndimage import gaussian_filter

import tribox_gpu as tb
from tribox_gpu.solvers.pdhg.memory import MemoryEstimate
from tribox_gpu.solvers.pdhg.spdhg import Spdhg
from tribox_gpu.solvers.pdhg.spdhg_step_rule import SpdhgStepRule
from tribox_gpu.tomography.iterative import multiresolution
from tribox_gpu.tomography.projectors import view_subsets


def scan(kind, side):
    bins, far = 3 * side // 2, 2 * side
    angles = {
        "sparse": np.arange(side // 3 + 2) * 2.39996 % (2 * np.pi),
        "full": np.arange(3 * side // 2) * np.pi / (3 * side // 2) + 0.01,
        "limited": np.linspace(0.1, 1.7, side),
        "irregular": 6 * np.random.default_rng(0).beta(0.5, 2, side),
    }[kind]
    geometry = tb.ParallelBeam(angles, bins) if kind == "full" else tb.FanBeam(angles, bins, 2.0, far, far, 0.3)
    A = tb.Projector(geometry, side, 1.0)
    noise = 0.1 * np.random.default_rng(1).standard_normal(A.range_shape, np.float32)
    return A, A(tb.shepp_logan(side)) + noise


def solve(A, data, weight, **options):
    return tb.reconstruct_ct(data, A.geometry, A.domain_shape, 1.0, weight, **options)


@pytest.fixture
def many_subsets(monkeypatch):
    """As many as a large image gets."""
    monkeypatch.setitem(view_subsets._LAUNCHES, "slice", 0)


KINDS = ["sparse", "full", "limited", "irregular"]


@pytest.mark.parametrize("weight", [0.01, 0.3, 10])
@pytest.mark.parametrize("kind", KINDS)
def test_subsets_reach_cvxpys_minimiser(kind, weight, many_subsets, rng):
    A, data = scan(kind, 20)
    matrix, weights = sp.csr_array(as_matrix(A, (20, 20))), np.ones(data.shape, np.float32)
    inside, options = np.ones((20, 20), bool), {}
    if weight == 0.3:  # with weights, masked rays, a masked view, a bound and a support
        weights, inside[:3] = np.float32(rng.integers(0, 4, data.shape)), False
        weights[2], options = 0, {"upper": 0.5, "support": inside}
    expected, _ = cvx_minimise(
        400,
        lambda x: (
            cp.sum_squares(cp.multiply(np.sqrt(weights.ravel()), matrix @ x - data.ravel())) / 2
            + weight * cvx_tv(x, (20, 20))
        ),
        lambda x: [x >= 0, x <= inside.ravel() * options.get("upper", 9)],
    )
    result = solve(A, tb.Sinogram(data, weights), weight, **options)
    assert (result.method, result.converged) == ("subset primal-dual", True)
    assert result.steps["subsets"] == max(-(-len(data) // 2), 8)
    assert distance(result.x, expected) < 2e-3


@pytest.mark.parametrize(("kind", "weight"), [*((kind, 1.0) for kind in KINDS), ("full", 0.03), ("full", 30)])
def test_the_stop_is_timely_and_a_smaller_tol_comes_closer(kind, weight, many_subsets):
    A, data = scan(kind, 64)
    exact, errors = solve(A, np.float64(data), weight, tol=1e-6).x, []
    result = solve(A, data, weight, callback=lambda state: errors.append(distance(state.x, exact)))
    needed = next((k for k, error in enumerate(errors, 1) if error < 1e-3), len(errors))
    assert errors[-1] < 2e-3
    assert result.iterations <= 2 * needed
    assert distance(solve(A, data, weight, tol=2e-5).x, exact) < min(errors[-1], 2e-4)


@pytest.mark.parametrize("factor", [1.05, 1.5, 0.3])
@pytest.mark.parametrize("kind", ["sparse", "full"])
def test_a_warm_start_does_not_stop_at_the_old_answer(kind, factor, many_subsets):
    A, data = scan(kind, 64)
    old, exact = solve(A, data, 1.0), solve(A, data, factor, tol=2e-5).x
    for start in (old, old.x):
        assert distance(solve(A, data, factor, x0=start).x, exact) < 2e-3


@pytest.mark.parametrize(("margin", "method"), [(0.7, "subset primal-dual"), (0.25, "adaptive primal-dual")])
def test_a_run_that_stalls_finds_its_way_and_resumes_exactly(margin, method, many_subsets, monkeypatch, tmp_path):
    exact = solve(*scan("sparse", 64), 0.05, tol=2e-5).x
    monkeypatch.setattr(view_subsets, "_NORM_MARGIN", margin)  # steps that are too long
    A, data = scan("sparse", 64)
    result = solve(A, data, 0.05)
    assert (result.method, result.converged) == (method, True)
    assert distance(result.x, exact) < 2e-3
    for cut in (3, 31, result.iterations // 2):
        with pytest.warns(tb.ConvergenceWarning):
            solve(A, data, 0.05, max_iter=cut, checkpoint=tmp_path / "run")
    assert np.array_equal(solve(A, data, 0.05, checkpoint=tmp_path / "run").x, result.x)


@pytest.mark.parametrize("seed", range(6))
def test_every_view_is_in_one_subset_whose_norm_is_known(seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, rng.uniform(1, 7), rng.integers(6, 30))
    count = -(-angles.size // (3 - seed % 2))
    A = tb.Projector(tb.FanBeam(angles, int(rng.integers(6, 30)), 1.5, 25, 20, rng.uniform(-2, 2)), (12, 15), 1.0)
    with tb.backend.open_backend("cpu", np.float64) as backend:
        subsets = A.subsets(backend, count, backend.zeros(A.spare_size(backend)))
    assert sorted(subsets.rows[subsets.rows >= 0]) == list(range(angles.size))
    matrix = as_matrix(A, (12, 15)).reshape(angles.size, -1, 180)
    largest = max(np.linalg.norm(matrix[rows[rows >= 0]].reshape(-1, 180), 2) for rows in subsets.rows)
    assert 0.97 < subsets.norm / largest < 1.04
    single = max(np.linalg.norm(view, 2) for view in matrix) if count >= 8 else largest
    assert 0.9 < subsets.row_norm / single < 1.04


@pytest.mark.parametrize(("views", "weight"), [(16, 0.02), (20, 0.05), (24, 0.05), (60, 0.05), (60, 2.0)])
def test_bold_steps_save_passes_even_with_few_views_and_a_small_weight(views, weight, many_subsets, monkeypatch):
    A = tb.Projector(tb.ParallelBeam(np.arange(views) * np.pi / views, 134), 96, 1.0)
    texture = gaussian_filter(np.random.default_rng(views).standard_normal((96, 96), np.float32), 2.5)
    data = A((texture > 0) * (tb.shepp_logan(96) > 0) * (1 + texture))
    bold = solve(A, data, weight)
    monkeypatch.setattr(SpdhgStepRule, "longest", lambda subsets: SpdhgStepRule())
    cautious = solve(A, data, weight)
    assert distance(bold.x, cautious.x) < 2e-3
    assert bold.iterations < cautious.iterations


@pytest.mark.parametrize("views", [40, 43, 46])
def test_subsets_that_are_all_alike_do_not_swing(views):
    """As in tomosynthesis. A swing raises the balances, and x then creeps so slowly that it seems to have settled."""
    poses = tb.Trajectory.tomosynthesis(tb.ConeBeam(np.linspace(-0.5, 0.5, views), 40, 40, 2.0, 2.0, 60, 60))
    A, rng = tb.Projector(poses, (10, 28, 28), 1.0), np.random.default_rng(views)
    truth = np.pad(gaussian_filter(rng.standard_normal((8, 20, 20)), 1.5) > 0, ((1, 1), (4, 4), (4, 4)))
    data = np.float32(A(1.0 * truth) + 0.05 * rng.standard_normal(A.range_shape))
    result = solve(A, data, 0.02, repair=False)
    objectives = result.history["objective"][result.history["iteration"] >= 14]
    assert result.steps["subsets"] >= 8
    assert (objectives[1:] < 1.02 * objectives[:-1]).all()
    assert distance(result.x, solve(A, data, 0.02, repair=False, tol=2e-5).x) < 2e-3


def test_an_exact_fit_is_kept_however_long_the_run(many_subsets):
    A, truth = scan("full", 12)[0], tb.shepp_logan(12)
    errors = []
    solve(A, A(truth), 0, tol=0, max_iter=1500, callback=lambda state: errors.append(distance(state.x, truth)))
    assert max(errors[400:]) < 1e-3


def test_subsets_with_a_norm_as_g_and_two_tv_terms(many_subsets, place):
    (A, data), D = scan("full", 12), tb.Gradient((12, 12))
    matrix = as_matrix(A, (12, 12))
    expected, _ = cvx_minimise(
        144,
        lambda x: (
            cp.sum_squares(matrix @ x - data.ravel()) / 2
            + 0.5 * cp.norm1(x)
            + 0.2 * cvx_tv(x, (12, 12))
            + 0.1 * cvx_tv(x, (12, 12), False)
        ),
    )
    result = tb.solve(tb.Problem(tb.LeastSquares(A, place.put(data)), tb.L1(0.5), [tb.L21(0.2), tb.L1(0.1)], D))
    assert result.method == "subset primal-dual"
    assert distance(place.get(result.x), expected) < 2e-3


def test_a_coarse_start_brings_its_dual_variables_which_keep_x_in_place(many_subsets, monkeypatch):
    A, data = scan("limited", 64)
    exact = solve(A, data, 1.0, tol=2e-5).x
    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 64)
    start = solve(A, data, 1.0, tol=0, max_iter=0).x
    with_duals, without = (solve(A, data, 1.0, tol=0, max_iter=8, x0=x0).x for x0 in (None, start))
    assert distance(with_duals, exact) < 0.8 * distance(without, exact)


def test_a_short_range_with_no_tv_starts_from_zero(monkeypatch):
    """It has many minimisers, and the start decides which it ends at."""
    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 64)
    assert not solve(*scan("limited", 64), 0, tol=0, max_iter=0).x.any()


@pytest.mark.parametrize("options", [{}, {"support": "circle", "upper": 0.9}])
def test_a_short_range_starts_from_a_coarser_grid_and_resumes_exactly(options, many_subsets, monkeypatch, tmp_path):
    A, data = scan("limited", 64)
    exact, from_zero = (solve(A, data, 1.0, tol=tol, **options) for tol in (2e-5, None))
    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 64)
    start, broadly = solve(A, data, 1.0, tol=0, max_iter=0, **options).x, tb.Downsample((64, 64), 8)
    assert distance(broadly(start), broadly(exact.x)) < 0.25
    result = solve(A, data, 1.0, **options)
    assert max(distance(result.x, exact.x), distance(from_zero.x, exact.x)) < 2e-3
    with pytest.warns(tb.ConvergenceWarning):
        solve(A, data, 1.0, max_iter=11, checkpoint=tmp_path / "run", **options)
    assert np.array_equal(solve(A, data, 1.0, checkpoint=tmp_path / "run", **options).x, result.x)


def sparse_volume(path, **options):
    """Its sides are odd, and its rays are a seventh of its voxels."""
    geometry = cone_scan(np.arange(9) * 40 + 3, 47, 100.0, rows=19, row_offset=0.8)
    if path == "helix":
        geometry = tb.Trajectory.helix(geometry, 6)
    balls = [(0, 0, 0, np.array([20, 18, 7]), 0.05), (6, -5, 2, 4, 0.05)]
    data = posed_lines(tb.Trajectory.from_geometry(geometry).vectors, 47, 19, balls)
    return tb.reconstruct_ct(data, geometry, (25, 47, 47), 1.0, 0.05, **options)


@pytest.mark.parametrize("path", ["circle", "helix"])
def test_a_sparse_volume_starts_from_a_coarser_grid_and_resumes_exactly(path, monkeypatch, tmp_path):
    exact, early = sparse_volume(path, tol=2e-5).x, sparse_volume(path, tol=0, max_iter=3).x
    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 40)
    sooner = sparse_volume(path, tol=0, max_iter=3, checkpoint=tmp_path / "run").x
    assert distance(sooner, exact) < 0.6 * distance(early, exact)
    result = sparse_volume(path)
    assert distance(result.x, exact) < 2e-3
    assert np.array_equal(sparse_volume(path, checkpoint=tmp_path / "run").x, result.x)


@pytest.mark.parametrize("lower", [0.0, None])
def test_a_coarse_start_takes_a_support_on_odd_sides(lower, monkeypatch):
    """Its bounds are infinite in part, and the coarse pixels at the edges average fewer values than the rest."""
    options, limited = {"support": "circle", "lower": lower}, scan("limited", 47)
    expected = [sparse_volume("circle", **options).x, solve(*limited, 1.0, **options).x]
    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 40)
    assert distance(sparse_volume("circle", **options).x, expected[0]) < 3e-3
    assert distance(solve(*limited, 1.0, **options).x, expected[1]) < 3e-3


def test_a_coarse_start_is_alike_on_every_device_and_with_streamed_data(place, monkeypatch):
    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 40)
    monkeypatch.setitem(multiresolution._MAX_PASSES, "volume", 3)
    monkeypatch.setattr(tb.Projector, "subset_count", lambda *_: 3)
    expected = sparse_volume("circle", tol=0, max_iter=1).x
    monkeypatch.setattr(MemoryEstimate, "must_stream", lambda self, backend: True)
    assert distance(sparse_volume("circle", tol=0, max_iter=1, device=place.name).x, expected) < 1e-4


def test_ctrl_c_in_a_coarse_start_hands_back_no_iterate_of_the_wrong_size(monkeypatch):
    def press(run):
        raise KeyboardInterrupt

    monkeypatch.setattr(multiresolution, "_SMALLEST_HALVED", 40)
    monkeypatch.setattr(Spdhg, "measured_step", press)
    with pytest.raises(KeyboardInterrupt) as caught:
        sparse_volume("circle")
    assert not isinstance(caught.value, tb.Interrupted)
