"""Hardening, outlines and one material, on simulated parts with spectra of several energies."""

import inspect
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from helpers import balls_lines, balls_volume, cone_scan, distance
from skimage.filters import threshold_otsu

import tribox_gpu as tb
from tribox_gpu.diagnostics import collect_diagnostics
from tribox_gpu.solvers.loop import Loop
from tribox_gpu.tomography.analysis import Ellipse
from tribox_gpu.tomography.analysis.support import _edge

SIDE = 80
SOFT, HARD, PURE = ([0.5, 0.3, 0.2], [0.5, 1.1, 2.1]), ([0.6, 0.4], [0.8, 1.3]), ([1.0], [1.0])  # shares, attenuations
Y, X = np.mgrid[1 : -1 : 3j * SIDE, -1 : 1 : 3j * SIDE] * (1 - 1 / (3 * SIDE))
HOLES = (
    (np.hypot(X + 0.3, Y - 0.15) < 0.14)
    | (np.hypot(X - 0.1, Y + 0.25) < 0.11)
    | (np.maximum(abs(X - 0.36), abs(Y - 0.2)) < 0.09)
)
DISC = np.hypot(X - 0.05, Y + 0.03) < 0.8
OVAL = np.hypot((0.94 * X + 0.342 * Y) / 0.85, (0.94 * Y - 0.342 * X) / 0.6) < 1
SQUARE = np.maximum(abs(X), abs(Y)) < 0.62
BULGING = DISC | (np.hypot(X - 0.76, Y) < 0.17)


def scan(part, degrees, spectrum=SOFT, width=8.0, fan=True, depth=2.0):
    """A path across the whole image has the true line integral `depth`."""
    pitch, angles = width / SIDE, np.deg2rad(degrees)
    geometry = (
        tb.FanBeam(angles, SIDE, 2 * pitch, 5 * width, 5 * width) if fan else tb.ParallelBeam(angles, SIDE, pitch)
    )
    paths = tb.Projector(geometry.replace(bins=3 * SIDE, bin_width=geometry.bin_width / 3), 3 * SIDE, pitch / 3)(
        part * depth / width
    )
    beam = sum(share * np.exp(-relative * paths) for share, relative in zip(*spectrum, strict=True))
    counts = np.random.default_rng(0).poisson(1e5 * beam.reshape(len(angles), SIDE, 3).mean(axis=2))
    return -np.log(counts / 1e5).astype(np.float32), geometry


def coarse(part):
    return part.reshape(SIDE, 3, SIDE, 3).mean(axis=(1, 3))


def matthews(image, truth):
    return np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel() > 0.5)[0, 1]


@pytest.mark.parametrize(
    ("outline", "degrees", "options"),
    [
        (DISC, np.arange(20, 60), {}),
        (DISC, np.arange(100, 140), {"spectrum": HARD, "width": 300.0, "fan": False, "depth": 3.0}),
        (OVAL, np.arange(-30, 30), {"width": 0.02}),
        (DISC, np.arange(40), {"spectrum": PURE, "depth": 0.5}),
    ],
)
def test_a_short_range_gives_the_part(outline, degrees, options):
    data, geometry = scan(outline & ~HOLES, degrees, **options)
    result, truth = tb.reconstruct_ct(data, geometry, support="fit", one_material=True), coarse(outline & ~HOLES)
    assert result.converged and not result.convex and result.gap is None
    assert result.fitted["attenuation"] == pytest.approx(options.get("depth", 2) / options.get("width", 8), rel=0.1)
    assert matthews(result.x, truth) > 0.96
    assert matthews(tb.reconstruct_ct(data, geometry, tol=3e-3).x, truth) < matthews(result.x, truth) - 0.06


def test_an_ellipse_is_fitted_and_bounds_the_image():
    data, geometry = scan(OVAL & ~HOLES, np.arange(0, 120, 4), PURE)
    result = tb.reconstruct_ct(data, geometry, weight=0.002, support="fit")
    found = Ellipse.parse(result.fitted["support"])
    normals = np.arange(6.0)
    assert found.reach(normals) == pytest.approx(Ellipse(0, 0, 3.4, 2.4, 20).reach(normals), abs=0.04)
    assert result.convex and result.x[coarse(OVAL) == 1].max() > 0 and not result.x[:10].any()
    assert np.array_equal(tb.reconstruct_ct(data, geometry, weight=0.002, support=result.fitted["support"]).x, result.x)


@pytest.mark.parametrize(
    ("part", "first", "last"),
    [(SQUARE, 0, 180), (SQUARE, 30, 60), (SQUARE, -15, 15), (BULGING, 0, 180), (BULGING, -15, 15)],
)
def test_other_shapes_get_no_support(part, first, last):
    with pytest.warns(tb.TriboxWarning, match="not a circle or an ellipse, so no support is used"):
        result = tb.reconstruct_ct(
            *scan(part, np.linspace(first, last, 31)), weight=0.01, support="fit", tol=0, max_iter=1
        )
    assert "support" not in result.fitted


@pytest.mark.parametrize("part", [DISC & ~HOLES, SQUARE + 0.8 * HOLES], ids=["one material", "two"])
def test_hardening_from_a_full_scan_takes_out_the_cupping(part):
    data, geometry = scan(part, np.arange(0, 360, 3))
    truth = coarse(part) == 1
    radius = coarse(np.hypot(X, Y))
    even = truth & np.all([np.roll(truth, k, axis) for k in (-2, 2) for axis in (0, 1)], axis=0)

    def cupping(**options):
        x = tb.reconstruct_ct(data, geometry, weight=0.003, **options).x
        return x[even & (radius > 0.55)].mean() / x[even & (radius < 0.3)].mean() - 1

    assert abs(cupping(hardening="auto")) < cupping() / 3


@pytest.mark.parametrize("part", [SQUARE & ~HOLES, DISC & (np.hypot(X, Y) > 0.55)], ids=["square", "tube"])
def test_one_material_needs_no_full_ellipse(part):
    result = tb.reconstruct_ct(*scan(part, np.arange(0, 130, 2), HARD), one_material=True)
    assert result.fitted["attenuation"] == pytest.approx(0.25, rel=0.08)
    assert matthews(result.x, coarse(part)) > 0.97


def test_hardening_from_a_short_range_needs_an_outline():
    def fitted(part, degrees):
        solve = {"weight": 0.003, "hardening": "auto", "tol": 0, "max_iter": 1}
        return tb.reconstruct_ct(*scan(part & ~HOLES, degrees), **solve).fitted["hardening"]

    assert fitted(DISC, np.arange(0, 50, 2)) == pytest.approx(fitted(DISC, np.arange(0, 180, 2)), rel=0.15)
    with pytest.warns(tb.TriboxWarning, match="uncertain from 120 degrees or less"):
        fitted(SQUARE, np.arange(25, 85, 2))


def test_several_materials_get_no_binary_penalty():
    with pytest.warns(tb.TriboxWarning, match="may have several"):
        result = tb.reconstruct_ct(*scan(DISC + 3.0 * HOLES, np.arange(0, 180, 3), PURE), one_material=True, tol=3e-3)
    assert result.convex


def test_a_given_hardening_undoes_its_curve(place):
    data, geometry = scan(DISC, np.arange(0, 180, 15), PURE)
    solve = {"shape": 20, "weight": 0.01, "tol": 0, "max_iter": 5}
    linearized = tb.reconstruct_ct(place.put(data / (1 + 0.2 * data)), geometry, hardening=0.2, **solve)
    assert distance(place.get(linearized.x), tb.reconstruct_ct(data, geometry, **solve).x) < 0.02
    for bad, message in ((0.9, "too strong"), (-1, "at least 0"), ("yes", "number or")):
        with pytest.raises(ValueError, match=message):
            tb.reconstruct_ct(data, geometry, hardening=bad)


def test_the_command_prints_and_records_its_fits(tribox):
    data, _ = scan(DISC & ~HOLES, np.arange(45), fan=False)
    np.save("scan.npy", np.stack([data] * 2, axis=1))
    flags = "--beam parallel --bin-width 0.1 --angles 0:45:1 --offset 0 --support fit --one-material"
    said = tribox("ct scan.npy -o one.tif --rows 1", flags)
    assert all(words in said for words in ("support: ellipse:", "hardening: 0.", "attenuation: 0.2", "not convex"))
    record = tomllib.loads(Path("one.tif.toml").read_text())
    assert (record["push"], record["result"]["convex"], record["support"][:8]) == (True, False, "ellipse:")
    tribox("ct --settings one.tif.toml -o again.tif")
    assert np.array_equal(tifffile.imread("again.tif"), tifffile.imread("one.tif"))
    tribox("ct scan.npy -o all.zarr", flags)
    Path("all.zarr/c/1/0/0").unlink()
    assert "1 computed" in tribox("ct scan.npy -o all.zarr", flags)
    assert np.array_equal(zarr.open_array("all.zarr")[1], tifffile.imread("one.tif"))
    assert "which bounds the image" in tribox("ct scan.npy -o bound.tif --rows 1 --no-binary-penalty --tol 3e-3", flags)


def test_a_cone_beam_cylinder(tribox):
    rod = [(1, -1, 0, np.array([15, 15, 900]), 0.05), (5, 2, 3, 4, -0.05), (-6, -5, -3, 3.5, -0.05)]
    geometry = cone_scan(np.arange(0, 50, 2), 48, 150.0, rows=20)
    lines, truth = balls_lines(geometry, rod), balls_volume((20, 48, 48), balls=rod) / 0.05
    np.save("scan.npy", data := lines / (1 + 0.15 * lines))
    result = tb.reconstruct_ct(data, geometry, support="fit", one_material=True)
    assert (result.fitted["attenuation"], result.fitted["hardening"]) == pytest.approx((0.05, 0.15), rel=0.2)
    flags = "--beam cone --bin-width 2 --source-origin 150 --origin-detector 150 --angles 0:50:2 --offset 0 --tilt 0"
    tribox("ct scan.npy -o v.npy --support fit --one-material --slabs 2", flags)
    assert min(matthews(result.x, truth), matthews(np.load("v.npy"), truth)) > 0.96


@pytest.mark.filterwarnings("ignore::tribox_gpu.TriboxWarning")
def test_thirty_degrees_of_a_helsinki_disc(shared):
    stem = shared / "data/htc2022/htc2022_ta_full"
    data, geometry = tb.read_scan(f"{stem}.mat", views="260:321", bin=4)
    truth = scipy.io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"].reshape(128, 4, 128, 4).mean(axis=(1, 3))
    assert (
        matthews(tb.reconstruct_ct(data, geometry, 128, 75.941 / 128, support="fit", one_material=True).x, truth) > 0.9
    )


def test_a_sharp_shadow_starts_between_its_two_bins_at_any_height():
    for height in np.linspace(0.5, 3, 20):
        place, _ = _edge(height * (np.arange(70) >= 10), 0.05 * height, zone=12)
        assert place == 9.5


FOAM = (np.sin(17 * X + 3 * np.sin(9 * Y)) * np.sin(15 * Y + 2 * np.sin(11 * X)) > -0.1) & (
    np.hypot(X - 0.05, Y) < 0.62
)


def test_a_part_full_of_holes_keeps_its_material_and_its_shell_and_gets_no_binary_penalty():
    data, geometry = scan(DISC & ~FOAM, np.arange(0, 30))
    with pytest.warns(tb.TriboxWarning, match="undetermined, so the binary penalty is not used"):
        result = tb.reconstruct_ct(data, geometry, support="fit", one_material=True, tol=3e-3)
    assert result.convex
    assert result.fitted["attenuation"] == pytest.approx(0.25, rel=0.1)
    rim = coarse(abs(np.hypot(X - 0.05, Y + 0.03) - 0.755) < 0.02) == 1
    assert result.x[rim].min() > 0.2


def test_without_a_solid_shell_the_material_is_called_uncertain():
    data, geometry = scan(DISC & (np.hypot(X - 0.05, Y + 0.03) > 0.76), np.arange(0, 40))
    with collect_diagnostics() as said:
        tb.reconstruct_ct(data, geometry, one_material=True, tol=0, max_iter=1)
    assert "material_uncertain" in [diagnostic.code for diagnostic in said]


def test_a_shell_is_not_forced_on_a_slice_that_lacks_it(tmp_path):
    slices = [scan(part, np.arange(60), fan=False)[0] for part in (np.hypot(X, Y) < 0.4, DISC & ~HOLES)]
    flags = {"beam": "parallel", "bin_width": 0.1, "angles": "0:60:1", "offset": 0, "tol": 3e-3}
    tb.reconstruct_stack(np.stack(slices, axis=1), tmp_path / "o.zarr", support="fit", one_material=True, **flags)
    assert zarr.open_array(tmp_path / "o.zarr")[0][coarse(np.hypot(X, Y) > 0.65) == 1].max() < 0.01


@pytest.mark.filterwarnings("ignore::tribox_gpu.TriboxWarning")
@pytest.mark.parametrize("disc", ["04b", "07c"])
def test_the_challenges_discs_are_of_the_same_acrylic(disc, shared):
    data, geometry = tb.read_scan(shared / f"data/htc2022/htc2022_{disc}_limited.mat", offset=0)
    result = tb.reconstruct_ct(data, geometry, 64, support="fit", one_material=True, tol=0, max_iter=1)
    assert result.fitted["attenuation"] == pytest.approx(0.047, rel=0.1)
    assert result.convex == (disc == "07c")


@pytest.mark.filterwarnings("ignore:the fit of one material is uncertain")
def test_ctrl_c_in_a_small_solve_stops_the_run_and_hands_over_no_coarse_image(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    geometry = tb.ParallelBeam(np.deg2rad(np.arange(0, 60, 2.0)), 128)
    square = np.pad(np.ones((50, 70)), ((39, 39), (29, 29)))
    advance = Loop._advance
    pressed = []

    def press_in_a_stage(loop, *arguments):
        if any(frame.function == "stage" for frame in inspect.stack(0)):
            pressed.append(loop)
            signal.raise_signal(signal.SIGINT)
        advance(loop, *arguments)

    monkeypatch.setattr(Loop, "_advance", press_in_a_stage)
    with pytest.raises(KeyboardInterrupt) as stop:
        tb.reconstruct_ct(tb.Projector(geometry)(square), geometry, one_material=True)
    assert len(pressed) == 1 and not isinstance(stop.value, tb.Interrupted)
