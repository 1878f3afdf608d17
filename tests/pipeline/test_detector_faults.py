"""Faults of a whole detector give the right values, or a warning that names them and no other cause."""

import numpy as np
import pytest
import zarr
from faulty_scans import judge
from helpers import BALLS, balls_lines, cone_scan, discs_error, discs_lines, discs_scan, distance

import tribox_gpu as tb
from tribox_gpu.diagnostics import collect_diagnostics
from tribox_gpu.tomography.alignment import coarse_scan

DEGREES, BEAM = np.arange(0, 360, 8), 200_000
GEOMETRY = cone_scan(DEGREES, source=150.0, bins=48, offset=1.4)
FLAGS = {"beam": "cone", "bin_width": 2, "source_origin": 150, "origin_detector": 150, "angles": DEGREES}
FLAGS |= {"data": "counts"}
SETTLED = {"offset": 1.4, "tilt": 0, "angle_fix": "none"}
LINES = balls_lines(GEOMETRY)
RODS = [(side * 24, 0, 0, np.array([4, 4, 900]), 0.06) for side in (-1, 1)]
HOLDER = [(0, 0, -17, np.array([45, 45, 7]), 0.012)]


@pytest.fixture(autouse=True)
def few_trial_views(monkeypatch):
    monkeypatch.setattr(coarse_scan, "_VIEWS", 24)


def counts(lines=LINES, gain=1.0):
    return np.random.default_rng(0).poisson(BEAM * gain * np.exp(-lines)).astype(np.float32)


def read(values, **flags):
    with collect_diagnostics() as said:
        data, geometry = tb.read_scan(values, **FLAGS | flags)
    return data, geometry, " | ".join(diagnostic.message for diagnostic in said)


@pytest.mark.parametrize("flat", [BEAM, None])
@pytest.mark.parametrize(
    ("where", "gain", "stuck_at", "named"),
    [
        (np.s_[[5, 19, 30], [7, 16, 40]], 0.7, None, "3 pixel(s)"),
        (np.s_[10:12, 38:40], 1.3, None, "4 pixel(s)"),
        (np.s_[19], 0.8, None, "row(s) 19 of"),
        (np.s_[:, 14], 0.8, None, "column(s) 14 of"),
        (np.s_[19:21], 1, 90_000, "row(s) 19 to 20 of"),
        (np.s_[8:16, 30:37], 1, 90_000, "56 pixel(s)"),
        (np.s_[:, :3], 0.02, None, "0, 0, 3 and 0 pixels at the top, bottom, left and right. --crop"),
        (np.s_[-4:], 0, None, "0, 4, 0 and 0 pixels"),
    ],
)
def test_what_is_bad_is_masked_and_named(where, gain, stuck_at, named, flat):
    is_bad = np.zeros(LINES.shape[1:], bool)
    is_bad[where] = True
    values = counts(gain=np.where(is_bad, gain, 1))
    if stuck_at:
        values[:, is_bad] = stuck_at
    data, geometry, said = read(values, flat=flat, tilt=0)
    assert named in said
    assert "no image fits" not in said
    assert np.array_equal(data.weights == 0, np.broadcast_to(is_bad, LINES.shape))
    assert np.abs(data.values - LINES)[:, ~is_bad].max() < 0.025
    assert geometry.offset == pytest.approx(1.4, abs=0.1)


def test_a_row_that_reads_the_dark_level_in_the_plane_of_the_source(rng):
    gain = np.ones(LINES.shape[1:])
    gain[19:21] = 0
    flat, dark = rng.poisson(BEAM * gain + 200), rng.poisson(200, gain.shape)
    data, geometry, said = read(counts(gain=gain) + rng.poisson(200, LINES.shape), flat=flat, dark=dark)
    assert "row(s) 19 to 20" in said
    assert geometry.offset == pytest.approx(1.4, abs=0.1)
    assert distance(data.values, LINES) < 0.04


def test_line_integrals_and_stacks_lose_their_bad_pixels_too(tmp_path):
    lines = -np.log(counts() / BEAM)
    lines[:, 9, 9] += 0.4
    assert np.argwhere(read(lines, data="integrals", **SETTLED)[0].weights[7] == 0).tolist() == [[9, 9]]
    values = counts(np.stack([discs_lines(discs_scan(False, np.arange(0, 180, 1.5))[0])] * 12, axis=1))
    values[:, 6, 30] *= 0.5
    with collect_diagnostics() as said:
        tb.reconstruct_stack(values, tmp_path / "o.zarr", beam="parallel", angles="0:180:1.5", flat=BEAM, fbp=True)
    assert "1 pixel(s) of the detector" in said[0].message
    assert discs_error(zarr.open_array(tmp_path / "o.zarr")[6]) < 0.08


@pytest.mark.parametrize(
    "parts",
    [
        [(0, 0, 0, np.array([0.6, 0.6, 900]), 0.5)],
        [(0, 0, 3.3, 0.8, 0.6), (0, 0, -9, 2, 0.3)],
        [(0, 0, 0, np.array([19, 19, 900]), 0.2), (0, 0, 0, np.array([18.5, 18.5, 900]), -0.2)],
        [(0, 0, 0, np.array([17, 17, 0.6]), 0.05)],
    ],
    ids=["wire", "beads", "tube", "layer"],
)
def test_what_is_symmetric_about_the_axis_is_no_fault(parts):
    assert read(counts(balls_lines(GEOMETRY, [*BALLS, *parts])), flat=BEAM, **SETTLED)[0].weights is None


@pytest.mark.parametrize("around", [RODS, HOLDER, RODS + HOLDER], ids=["rods", "holder", "both"])
def test_the_open_beam_is_taken_from_what_is_air(around, rng):
    lines, flicker = balls_lines(GEOMETRY, [*BALLS, *around], tilt=2.0), rng.uniform(0.9, 1.1, (45, 1, 1))
    values = counts(lines, flicker)
    data, _, said = read(values, **SETTLED)
    assert "the open beam is taken from where there is air" in said
    assert np.sqrt(np.mean((data.values - lines) ** 2)) < 0.015
    assert distance(read(values, compatibility_version=2, **SETTLED)[0].values, lines) > 0.2


def test_a_holder_at_the_edges_hides_no_tilt_and_the_angles_are_not_blamed():
    said = read(counts(balls_lines(GEOMETRY, [*BALLS, *RODS, *HOLDER], tilt=2.0)))[2]
    assert float(said.split("--tilt ")[1].split()[0]) == pytest.approx(2, abs=0.3)
    assert "angles" not in said


def test_rods_that_cross_the_edges_of_a_single_row(place):
    geometry = discs_scan(False, np.arange(0, 180, 1.5))[0]
    lines = discs_lines(geometry, [(2, 1, 30, 0.01), (47, 0, 6, 0.05), (-47, 0, 6, 0.05)])
    with pytest.warns(tb.TriboxWarning, match="from where there is air"):
        assert np.abs(place.get(tb.line_integrals(place.put(counts(lines))).values) - lines).max() < 0.02


def test_an_uneven_beam_is_no_holder_and_hides_none():
    down, across = np.mgrid[-1:1:40j, -1:1:48j]
    data, _, said = read(counts(gain=np.exp(-1.5 * down**2)), **SETTLED)
    assert not said
    assert np.abs(data.values - LINES).max() < 0.03
    said = read(counts(gain=np.exp(-0.15 * across**2)), **SETTLED)[2]
    assert "the beam may be uneven" in said
    lines = balls_lines(GEOMETRY, [*BALLS, (0, 0, -24, np.array([40, 40, 14]), 0.012)])
    data = read(counts(lines, np.exp(-0.05 * across**2)), **SETTLED)[0]
    assert (data.values - lines).mean(axis=(0, 2)).std() < 0.02


def test_with_no_air_all_values_are_called_uncertain():
    said = read(counts(balls_lines(GEOMETRY, [*BALLS, (0, 0, 0, np.array([30, 30, 900]), 0.02)])))[2]
    assert "All values are uncertain, and likely too low: give --flat" in said
    assert "angles" not in said


@pytest.mark.parametrize(("top", "beam"), [(255, 300), (4095, 4500), (50000, 60000)])
def test_a_clipped_open_beam_is_named(top, beam, rng):
    def said(beam):
        return read(rng.poisson(beam * np.exp(-LINES)).clip(0, top).astype(np.uint16), **SETTLED)[2]

    assert f"saturated at {top}" in said(beam)
    assert "clipped" not in said(0.8 * top)


def test_a_flat_frame_among_the_views_is_masked():
    values = counts()
    values[11] = counts(0 * LINES[0])
    data, _, said = read(values, flat=BEAM, **SETTLED)
    assert said == "view(s) 11 show no sample, as a flat frame does, and are masked"
    assert np.flatnonzero(data.weights.min(axis=(1, 2)) == 0).tolist() == [11]


@pytest.mark.parametrize(("fault", "seed"), [("drift", 1), ("dim pixels", 2)])
def test_no_other_fault_is_corrected_as_a_tilt(fault, seed):
    verdict = judge(seed, [fault])
    assert not any("is tilted" in message for message in verdict.said)
    assert not verdict.is_worse


@pytest.mark.parametrize("seed", range(1000, 1004))
def test_no_repair_harms_and_no_absent_cause_is_named(seed):
    verdict = judge(seed)
    assert not verdict.is_worse
    assert not verdict.false_causes
