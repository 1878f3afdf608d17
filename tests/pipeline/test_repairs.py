"""Ordinary faults of a scan give the right image, or a warning that names them. Clean scans are left alone."""

import tomllib
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from helpers import DISCS, discs_error, discs_lines, discs_scan, distance

import tribox_gpu as tb
from tribox_gpu.tomography.analysis import measure_extent

FULL, HALF = np.arange(0, 360, 3.0), np.arange(0, 180, 1.5)
WIDE = np.array([(2, 1, 90, 0.005), (10, -8, 9, 0.005), (-15, 9, 5, 0.01), (60, 30, 8, 0.005)])
beams = pytest.mark.parametrize("fan", [False, True], ids=["parallel", "fan"])
methods = pytest.mark.parametrize("method", ["--fbp", "--weight 0.05"])


def counts_of(geometry, rng, discs=DISCS):
    return rng.poisson(1e5 * np.exp(-discs_lines(geometry, discs))).astype(np.float32)


def save(counts, degrees, flat=None, **arrays):
    flat = np.full((2, *counts.shape[1:]), 1e5) if flat is None else flat
    np.savez("scan.npz", counts=counts, angles=degrees, flat=flat, **arrays)


def record(name="o.npy"):
    return tomllib.loads(Path(f"{name}.toml").read_text())


@beams
@methods
@pytest.mark.parametrize("offset", [30, -40])
def test_a_full_turn_with_the_axis_near_the_edge(fan, method, offset, tribox, rng):
    discs, degrees = DISCS * [1.8, 1.8, 1.8, 1 / 1.8], np.arange(0, 360, 2.0)
    geometry, flags = discs_scan(fan, degrees, offset)
    save(counts_of(geometry, rng, discs), degrees)
    assert tribox("ct scan.npz -o o.npy", flags, method).partition("warning")[2] == ""
    assert record()["offset"] == pytest.approx(offset, abs=0.3)
    assert np.load("o.npy").shape == (96 + 2 * abs(offset),) * 2
    assert discs_error(np.load("o.npy"), discs, 75) < 0.1


@beams
def test_one_sided_scans_from_python_and_as_line_integrals(fan, place, tribox):
    discs, degrees = DISCS * [1.8, 1.8, 1.8, 1.0], np.arange(0, 360, 4.0)
    geometry, flags = discs_scan(fan, degrees, 30)
    np.save("lines.npy", lines := np.float32(discs_lines(geometry, discs)))
    assert discs_error(place.get(tb.fbp(place.put(lines), geometry)), discs, 75) < 0.12
    assert discs_error(tb.reconstruct_ct(lines, geometry, weight=0.05).x, discs, 75) < 0.1
    assert "scan: integrals" in tribox("ct lines.npy -o o.npy --fbp --angles 0:360:4 --device cpu", flags)


@beams
@methods
def test_a_sample_wider_than_the_detector(fan, method, tribox, rng):
    degrees = FULL if fan else HALF
    geometry, flags = discs_scan(fan, degrees)
    save(np.stack([counts_of(geometry, rng, WIDE) for _ in range(4)], axis=1), degrees)
    flags += " --tol 3e-3"
    assert "wider than the detector" in tribox("ct scan.npz -o o.npy --rows 1 --offset 0", flags, method)
    assert np.load("o.npy").shape == (96, 96)
    assert discs_error(np.load("o.npy"), WIDE) < 0.1
    tribox("ct --settings o.npy.toml -o again.npy")
    assert np.array_equal(np.load("again.npy"), np.load("o.npy"))
    assert "wider than the detector" in tribox("ct scan.npz -o o.zarr --offset 0", flags, method)
    assert discs_error(zarr.open_array("o.zarr")[3], WIDE) < 0.1
    assert "not corrected" in tribox("ct scan.npz -o raw.npy --rows 1 --offset 0 --no-repair", flags, method)
    assert discs_error(np.load("raw.npy"), WIDE) > 0.2


def test_the_reach_of_a_level_edge_does_not_hang_on_rounding():
    geometry = discs_scan(False, HALF)[0]
    step = np.tile(np.arange(96) < 60, (HALF.size, 1))
    for height in np.linspace(0.5, 3, 20, dtype=np.float32):
        extent = measure_extent(tb.Sinogram(height * step), geometry)
        assert extent.truncated
        assert extent.radius == pytest.approx(2 * 47.5)


def test_a_wide_sample_from_python(place):
    geometry, shapes = discs_scan(False, HALF[::2])[0], set()
    lines = np.float32(discs_lines(geometry, WIDE))
    with pytest.warns(tb.TriboxWarning, match="wider than the detector"):
        filtered = place.get(tb.fbp(place.put(lines), geometry))
    with pytest.warns(tb.TriboxWarning, match="larger grid"):
        result = tb.reconstruct_ct(lines, geometry, 96, 1.0, 0.1)
    with pytest.warns(tb.TriboxWarning, match="larger grid"):
        options = {"x0": result, "upper": np.ones((96, 96)), "callback": lambda state: shapes.add(state.x.shape)}
        again = tb.reconstruct_ct(place.put(lines), geometry, weight=0.1, tol=0, max_iter=2, **options)
    with pytest.warns(tb.TriboxWarning, match="support excludes"):
        tb.reconstruct_ct(lines, geometry, weight=0.1, support="circle", tol=0, max_iter=2)
    assert max(discs_error(image, WIDE) for image in (filtered, result.x)) < 0.1
    assert shapes == {again.x.shape, result.dual[0].shape[1:]} == {(96, 96)}


@beams
@methods
def test_zingers_and_views_without_a_beam_are_masked_and_recorded(fan, method, tribox, rng):
    degrees = FULL if fan else HALF
    geometry, flags = discs_scan(fan, degrees, 3)
    counts = counts_of(geometry, rng) + 100
    counts[5::9, 7::11] = 655350
    counts[70, 40] += 30000  # in the shadow, and not as bright as air
    counts[51:54] = rng.poisson(100, (3, 96))
    save(counts, degrees, np.full((2, 96), 100100), dark=np.full(96, 100))
    report = tribox("ct scan.npz -o o.npy", flags, method)
    for message in ("118 of 11520 values are zingers", "view(s) 51 to 53 were taken with the beam off"):
        assert message in report
        assert message in str(record()["result"]["warnings"])
    assert discs_error(np.load("o.npy")) < 0.1
    report = tribox("ct scan.npz -o raw.npy --no-repair --offset 3", flags, method)
    assert "zingers" not in report
    assert "view(s) 51 to 53 do not fit" in report
    assert record("raw.npy")["repair"] is False


@pytest.mark.parametrize("frames", [1, 2, 5])
def test_zingers_and_blank_frames_in_the_fields(frames, place, rng):
    lines, gain = discs_lines(discs_scan(False, HALF)[0]), rng.uniform(0.97, 1.03, 96)
    gain[70] = 1.5  # a pixel that really is more sensitive
    counts, flats, darks = 1e4 * gain * np.exp(-lines) + 50, np.tile(1e4 * gain + 50, (frames, 1)), np.full((3, 96), 50)
    flats[0, 30], darks[1, 60] = 40000, 9000
    flats = np.vstack([flats, darks[:1]])
    with pytest.warns(tb.TriboxWarning) as caught:
        data = tb.line_integrals(place.put(counts), flats, darks)
    assert [str(warning.message) for warning in caught] == [
        "1 zinger(s) in the dark field are removed",
        f"flat frame(s) {frames} of {frames + 1} are blank, and are left out",
        "1 zinger(s) in the flat field are removed",
    ]
    assert np.abs(place.get(data.values) - lines).max() < (0.04 if frames == 1 else 1e-3)


@methods
@pytest.mark.parametrize("kind", ["counts", "integrals"])
def test_values_that_are_not_finite_are_masked(kind, method, tribox, rng):
    geometry, flags = discs_scan(False, HALF, 3)
    values = counts_of(geometry, rng)
    values = values if kind == "counts" else -np.log(values / 1e5)
    values[:, 40], values[7, 9] = np.inf, np.nan
    np.save("scan.npy", values)
    assert "121 of 11520 values are NaN" in tribox("ct scan.npy -o o.npy --angles 0:180:1.5", flags, method)
    assert discs_error(np.load("o.npy")) < 0.1
    assert "holds" in tribox("ct scan.npy -o x.npy --angles 0:180:1.5 --no-repair", flags, status=1)


def test_air_that_is_not_zero(tribox, rng):
    geometry, flags = discs_scan(False, HALF, 3)
    np.save("scan.npy", discs_lines(geometry) + 0.08 + 0.01 * rng.standard_normal((120, 1)))
    assert "air reads 0.0" in tribox("ct scan.npy -o o.npy --fbp --angles 0:180:1.5 --offset 3", flags)
    data, _ = tb.read_scan("scan.npy", beam="parallel", angles="0:180:1.5", air_bins=4)
    assert np.allclose(data.values, discs_lines(geometry), atol=1e-5)


GOLDEN = np.arange(120) * 111.2461180


@pytest.mark.parametrize(
    ("fan", "true", "given", "fix"),
    [
        (True, FULL, -FULL, "reversed"),
        (True, -FULL[:75], FULL[:75], "reversed"),
        (False, GOLDEN, np.deg2rad(GOLDEN), "radians"),
        (True, 2 * FULL + 0.1 * FULL / 3, np.deg2rad(2 * FULL + 0.1 * FULL / 3), "radians"),
        (False, np.sort(GOLDEN % 180), GOLDEN % 180, "sorted"),
        (False, FULL, HALF, "doubled"),
        (False, HALF, FULL, "halved"),
        (False, GOLDEN, GOLDEN, "none"),
        (True, GOLDEN, GOLDEN, "none"),
    ],
)
def test_angles_that_do_not_belong_to_the_views(fan, true, given, fix, tribox, rng):
    geometry, flags = discs_scan(fan, true, 3)
    save(np.stack([counts_of(geometry, rng)] * 2, axis=1), given)
    report = tribox("ct scan.npz -o o.zarr --weight 0.05", flags)
    assert report.count("warning:") == report.count(f"(--angle-fix {fix})") == (fix != "none"), report
    assert record("o.zarr")["angle_fix"] == fix
    assert discs_error(image := zarr.open_array("o.zarr")[1]) < 0.1
    Path("o.zarr/.tribox/done/1.json").unlink()
    assert "1 computed" in tribox("ct --settings o.zarr.toml -o o.zarr")
    assert np.array_equal(zarr.open_array("o.zarr")[1], image)
    if fix != "none":
        assert f"try --angle-fix {fix}" in tribox("ct scan.npz -o raw.npy --fbp --no-repair", flags)


def test_golden_angles_are_not_taken_for_degrees():
    geometry = tb.ParallelBeam(np.deg2rad(GOLDEN), 8)
    assert tb.select_views(np.ones((120, 8)), geometry.replace(offset=1), 40)[1].angles.size == 40
    with pytest.warns(tb.TriboxWarning, match="degrees"):
        tb.ParallelBeam(GOLDEN, 8)


@pytest.mark.parametrize("angles", ["0:180", "0:180:1.5"])
def test_gaps_in_a_folders_numbering(angles, tribox, rng):
    geometry, flags = discs_scan(False, HALF, 3)
    Path("scan").mkdir()
    for view, row in enumerate(counts_of(geometry, rng)):
        if view not in range(30, 38):
            tifffile.imwrite(f"scan/v{view + 1}.tif", np.stack([row, row]))
    report = tribox(f"ct scan -o o.npy --weight 0.05 --rows 0 --axes view,row,bin --angles {angles}", flags)
    assert "8 of 120 are missing" in report
    assert discs_error(np.load("o.npy")) < 0.08, report


def moved(counts):
    counts[60:] = np.roll(counts[60:], 7, axis=1)


def striped(counts):
    counts[:, 30] *= 0.8


def one_dim_view(counts):
    counts[17] *= 0.6


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (moved, "--fbp", "the sample may have moved"),
        (striped, "--fbp", "bin(s) 30 differ from their neighbours"),
        (one_dim_view, "--fbp", "view(s) 17 do not fit"),
        (np.copy, "--fbp --offset 0.5", "the offset at 3.0"),
        (np.copy, "--weight 0.05 --upper 0.005", "unexplained"),
    ],
)
def test_a_poor_fit_names_its_cause(spoil, flags, message, tribox, rng):
    geometry, beam = discs_scan(False, FULL, 3)
    spoil(counts := counts_of(geometry, rng))
    save(counts, FULL)
    report = tribox("ct scan.npz -o o.npy", beam, flags)
    assert message in report
    assert report.count("warning") == 1


def test_truncation_that_the_air_level_hides_still_shows_in_the_fit(tribox, rng):
    geometry, flags = discs_scan(False, HALF)
    np.save("scan.npy", counts_of(geometry, rng, [(15, 5, 75, 0.005), (50, 20, 15, 0.02)]))
    assert "wider than the detector" in tribox("ct scan.npy -o o.npy --fbp --angles 0:180:1.5 --offset 0", flags)


def test_a_tilted_axis_gets_a_warning(tribox, rng):
    save(np.stack([counts_of(discs_scan(False, HALF, offset)[0], rng) for offset in range(-3, 5)], axis=1), HALF)
    assert "offset is -2.0 in row 1 and 3.0 in row 6" in tribox("ct scan.npz -o o.npy --fbp --beam parallel")


def test_the_fit_is_one_line_and_a_second_panel_and_a_log_gets_no_bar(tribox, rng):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = np.stack([counts_of(discs_scan(False, HALF)[0], rng)] * 2, axis=1)
    report = tribox("ct scan.h5 -o o.zarr")
    (line,) = (line for line in report.splitlines() if line.startswith("fit: "))
    assert 0.7 < float(line.split(", ")[1].split()[0]) < 1.6  # times the noise
    assert line == f"fit: {record('o.zarr')['result']['fit']}"
    assert "slice/s" not in report
    assert "\r" not in report
    width, height = PIL.Image.open("o.zarr.png").size
    assert width > 1.7 * height


@pytest.mark.parametrize("seed", range(24))
def test_clean_scans_get_no_warning_and_no_change(seed, tmp_path):
    """With thin dense wires, from very few views to many, and from few counts to no noise."""
    rng, fan = np.random.default_rng(seed), seed % 2 == 1
    views, span = (4, 9, 30, 180)[seed // 2 % 4], (360, 200, 360)[seed % 3] if fan else (180, 360, 100)[seed % 3]
    degrees = np.arange(views) * span / views
    geometry = discs_scan(fan, degrees, rng.uniform(-3, 3))[0]
    wires = [(*rng.uniform(-20, 20, 2), rng.uniform(0.3, 1), rng.uniform(0.3, 1.5)) for _ in range(seed % 5 * 2)]
    body = [(0, 0, 0.5, 1.0)] * (seed % 4 == 0) + [*DISCS[: seed % 7]]
    lines = discs_lines(geometry, [*body, *wires, (3, 4, 10, 0.02)]).clip(0, 4)
    level = (1e3, 1e4, 1e6)[seed // 8]
    counts, flats = rng.poisson(level * np.exp(-lines)), rng.poisson(level, (1 + seed % 3, 96))
    np.savez(path := tmp_path / "scan.npz", counts=counts, flat=flats, angles=degrees)
    beam = {"bin_width": 2, "source_origin": 300, "origin_detector": 300} if fan else {"beam": "parallel"}
    data, found = tb.read_scan(path, offset=geometry.offset, **beam)
    assert data.weights is None
    assert np.array_equal(data.values, tb.line_integrals(counts, flats, repair=False).values)
    assert np.array_equal(found.angles, geometry.angles)
    assert distance(tb.fbp(data, found), tb.fbp(data, found, repair=False)) == 0
