"""Cone beam from files: readers, alignment, slabs and stores."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import zarr
from helpers import BALLS, balls_lines, balls_volume, cone_scan, counts_stack, distance
from PIL import Image

import tribox_gpu as tb
from tribox_gpu.backend import cpu, memmap
from tribox_gpu.diagnostics import collect_diagnostics
from tribox_gpu.io.guards import InputError
from tribox_gpu.pipeline import volume
from tribox_gpu.pipeline.writers import base
from tribox_gpu.tomography import ReconstructionOptions, ReconstructionPlan, make_plan, smallest_plan
from tribox_gpu.tomography.alignment import coarse_scan
from tribox_gpu.tomography.analysis import SinogramStatistics
from tribox_gpu.tomography.priors import FittedPrior

TURN, SHORT = np.arange(0, 360, 8), np.arange(0, 216, 4)
LENGTHS = {"beam": "cone", "bin_width": 2, "source_origin": 80, "origin_detector": 80}
CONE = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in LENGTHS.items())
SETTLED = {"angles": "0:360:8", "offset": 0, "tilt": 0, "angle_fix": "none", **LENGTHS}
TRUTH = balls_volume((40, 40, 40))


@pytest.fixture(autouse=True)
def few_trial_views(monkeypatch):
    """These scans are no larger than a real one's coarse copy, which would then take most of the time."""
    monkeypatch.setattr(coarse_scan, "_VIEWS", 24)


def counts(geometry, **options):
    return np.random.default_rng(0).poisson(50000 * np.exp(-balls_lines(geometry, **options))).astype(np.uint16)


def record(name):
    return tomllib.loads(Path(f"{name}.toml").read_text())


@pytest.mark.parametrize("ending", ["png", "tif"])
def test_a_folder_whose_axis_lies_across_is_binned_while_read(tribox, tmp_path, ending):
    geometry = cone_scan(TURN, 80, bin_width=1.0, row_height=1.0, bins=85, offset=2.0)
    (tmp_path / "scan").mkdir()
    frames = {f"view{k}": frame for k, frame in enumerate(counts(geometry))} | {"flat": np.full((80, 85), 50000, "u2")}
    for name, frame in frames.items():
        Image.fromarray(np.rot90(frame)).save(tmp_path / f"scan/{name}.{ending}")
    flags = f"{CONE} --bin-width 1 --angles 0:360 --horizontal-axis --bin 2 --fbp --shape 40 --pixel-size 1"
    assert "bins=42, rows=40" in tribox("ct scan -o v.npy", flags)
    assert distance(np.load("v.npy"), TRUTH) < 0.2


@pytest.mark.parametrize(("degrees", "tilt", "lift"), [(SHORT, -2.0, 0), (TURN, 4.0, 0), (TURN, -1.2, 17)])
def test_the_tilt_and_the_offset_are_found(degrees, tilt, lift):
    """With `lift` no ray in the plane of the source meets the sample."""
    geometry, balls = cone_scan(degrees, 48, rows=72 if lift else 48, offset=-1.8), BALLS + np.array([0, 0, lift, 0, 0])
    with pytest.warns(tb.TriboxWarning, match=r"axis is tilted by .* rotated to correct it") as said:
        data, found = tb.read_scan(counts(geometry, balls=balls, tilt=tilt), angles=degrees, flat=50000, **LENGTHS)
    assert said[0].message.diagnostic.fields["degrees"] == pytest.approx(
        tilt, abs=0.25
    )  # a tenth of a pixel at the sample's ends
    assert found.offset == pytest.approx(-1.8, abs=0.1)
    assert distance(data.values, balls_lines(geometry, balls)) < 0.035  # mostly noise


def test_a_tilt_asked_for_from_a_short_range_comes_with_a_warning():
    geometry = cone_scan(degrees := np.arange(0, 120, 4), 48)
    with pytest.warns(tb.TriboxWarning, match="tilt is uncertain"):
        data, _ = tb.read_scan(counts(geometry, tilt=2.0), angles=degrees, flat=50000, offset=0, tilt="auto", **LENGTHS)
    assert distance(data.values, balls_lines(geometry)) < 0.035


@pytest.mark.parametrize("degrees", [TURN, SHORT, np.arange(0, 360, 30)])
def test_a_clean_scan_is_left_alone(degrees):
    lines = balls_lines(cone_scan(degrees), [(1, -1, 0, np.array([13, 13, 400]), 0.02), *BALLS[1:]])
    assert np.array_equal(tb.read_scan(lines, angles=degrees, offset=0, **LENGTHS)[0].values, lines)


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
def test_faults_are_corrected_or_named(tribox):
    frames = counts(cone_scan(TURN))
    frames[5], frames[20, 18, 22] = 3, 65000
    np.save("scan.npy", frames)
    flags = f"{CONE} --angles 0:360:8 --flat 50000 --weight 0.01 --tilt 0 --tol 2e-3"
    said = tribox("ct scan.npy -o v.npy", flags)
    assert said.count("view(s) 5 were taken with the beam off") == said.count("zingers") == 1
    assert distance(np.load("v.npy"), TRUTH) < 0.1
    frames = counts(cone_scan(TURN))
    frames[15:] = np.roll(frames[15:], 4, axis=1)  # the sample slips down
    np.save("scan.npy", frames)
    assert "no image fits this scan" in tribox("ct scan.npy -o v.npy --force --fbp", flags)


@pytest.fixture(scope="module")
def tall():
    balls = [
        (1, -1, 0, np.array([9, 9, 400]), 0.02),
        *((3 * np.sin(z), 4 * np.cos(z), z, 3, 0.03) for z in range(-30, 31, 6)),
    ]
    return counts(cone_scan(TURN, 24, rows=72), balls=balls)


def into(path, scan, **flags):
    report = tb.reconstruct_stack(scan, path, flat=50000, **SETTLED | flags)
    return report, zarr.open_array(path)[:]


def test_fdk_streams_exactly(tall, tmp_path, monkeypatch):
    whole = tb.fbp(*tb.read_scan(tall, flat=50000, **SETTLED))
    monkeypatch.setattr(memmap, "_MAX_FRACTION_IN_MEMORY", 0)
    assert np.abs(into(tmp_path / "v.zarr", tall, fbp=True, slabs=7)[1] - whole).max() < 1e-5 * whole.max()
    assert distance(into(tmp_path / "part.zarr", tall, fbp=True, rows="50:60")[1], whole[50:60]) < 1e-5


@pytest.mark.parametrize("flags", [{"weight": 0.03}, {"fbp": True}, {"weight": 0.03, "rows": "50:60", "slabs": 2}])
def test_what_cannot_fit_is_refused_before_it_is_read(flags, tall, tmp_path, monkeypatch):
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 50_000)
    monkeypatch.setattr(volume.VolumeProjections, "__init__", lambda *_: pytest.fail("the scan was read"))
    with pytest.raises(MemoryError, match="even one slice") as refusal:
        into(tmp_path / "v.zarr", tall, **flags)
    needed, allowed, free = map(float, re.findall(r"(\S+) GB", str(refusal.value)))
    assert needed > allowed == pytest.approx(0.9 * free) == 4.5e-5
    assert ("--fbp" in str(refusal.value)) == ("weight" in flags)


def test_too_few_slabs_are_refused_before_it_is_read(tall, tmp_path, monkeypatch):
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 1_000_000)
    monkeypatch.setattr(volume.VolumeProjections, "__init__", lambda *_: pytest.fail("the scan was read"))
    with pytest.raises(MemoryError, match=r"with --slabs 1 one needs .* only 0\.001 GB are free"):
        into(tmp_path / "v.zarr", tall, weight=0.03, slabs=1)


@pytest.mark.parametrize("window", [None, "ramp"])
def test_the_plan_that_needs_no_data_never_takes_more_than_the_true_one(window, tall):
    data, geometry = tb.read_scan(tall, flat=50000, **SETTLED)
    for shape in (None, 12, (30, 40, 40)):
        wishes = ReconstructionOptions(shape, window=window)
        least, true = (
            smallest_plan(geometry, wishes),
            make_plan(SinogramStatistics(data, geometry), wishes, FittedPrior()),
        )
        assert all(least.bytes_for(range(k, k + 1)) <= true.bytes_for(range(k, k + 1)) for k in least.slices)


def test_threads_change_no_bit_of_the_views_or_their_warnings(tall, monkeypatch):
    spoilt, results = tall.copy(), []
    spoilt[:, 5], spoilt[3, 20:60, 7] = 0, 0
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        with collect_diagnostics() as found:
            data, _ = tb.read_scan(spoilt, flat=50000, **SETTLED | {"tilt": 1.0, "bin": 2})
        results.append((data.values.tobytes(), data.weights.tobytes(), found))
    assert results[0] == results[1]
    assert any("such as row 5" in diagnostic.message for diagnostic in found)


def test_reading_a_volume_shows_progress(tall, tmp_path, capsys):
    into(tmp_path / "v.zarr", tall, fbp=True, progress=True)
    assert re.search(r"/45 .*view/s, reading", capsys.readouterr().err)


def test_slabs_are_within_one_percent_of_the_whole_and_resume(tall, tmp_path, monkeypatch):
    whole = tb.reconstruct_ct(*tb.read_scan(tall, flat=50000, **SETTLED), weight=0.03).x
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 1_100_000)
    report, volume = into(store := tmp_path / "v.zarr", tall, weight=0.03)
    assert json.loads((store / ".tribox/manifest.json").read_text())["resolved"]["slabs"] > 2
    assert report.computed == list(range(72))
    assert max(map(distance, volume[5:-5], whole[5:-5])) < 0.01

    monkeypatch.undo()
    (store / "c/40/0/0").unlink()
    report, again = into(store, tall, weight=0.03)
    assert (report.computed, len(report.skipped)) == ([40], 71)
    assert np.array_equal(again, volume)
    with pytest.raises(InputError, match="other input"):
        into(store, tall + np.uint16(1), weight=0.03)
    with pytest.raises(InputError, match=r"other settings \(weight"):
        into(store, tall, weight=0.04)
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 100_000)
    with pytest.raises(MemoryError, match="even one slice"):
        into(tmp_path / "w.zarr", tall, weight=0.03)


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
def test_a_slab_that_fails_costs_no_other(tall, tribox, monkeypatch):
    filtered = ReconstructionPlan.filtered

    def failing(self, backend, slices, *rest):
        if 30 in slices:
            raise tb.DivergenceError("it blew up")
        return filtered(self, backend, slices, *rest)

    monkeypatch.setattr(ReconstructionPlan, "filtered", failing)
    np.save("scan.npy", tall)
    said = tribox(f"ct scan.npy -o v.zarr {CONE} --angles 0:360:8 --flat 50000 --tilt 0 --fbp --slabs 3", status=3)
    assert "slice 24 failed, and 23 more: it blew up" in said
    assert np.isnan(zarr.open_array("v.zarr")[:]).any(axis=(1, 2)).tolist() == [False] * 24 + [True] * 24 + [False] * 24


@pytest.mark.parametrize(
    ("flags", "message", "unreached"),
    [
        ("--shape 60", "too large for one file", "volume:"),
        ("--shape 60,60 --rows 1:70", "too large for one file", "weight:"),
        ("--slabs 2 --checkpoint c.npz", "solved whole", "weight:"),
    ],
)
def test_an_impossible_output_is_refused_before_the_long_work(tall, tribox, monkeypatch, flags, message, unreached):
    monkeypatch.setattr(base, "_LARGEST_FILE", 500_000)
    np.save("scan.npy", tall)
    said = tribox(f"ct scan.npy -o v.npy {CONE} --angles 0:360:8 --flat 50000 --tilt 0 --offset 0", flags, status=1)
    assert message in said and unreached not in said


def test_slabs_on_dask(tall, tmp_path):
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        there = into(tmp_path / "a.zarr", tall, weight=0.03, max_iter=5, tol=0, scheduler=client)[1]
    assert np.array_equal(there, into(tmp_path / "b.zarr", tall, weight=0.03, max_iter=5, tol=0, slabs=2)[1])


def test_a_parallel_stack_as_one_volume(tribox):
    frames, _, truth = counts_stack(6, 24)
    np.save("scan.npy", frames)
    flags = "--beam parallel --angles 0:180:7.5 --axes view,row,bin --flat 1000 --offset 0 --weight 0.05"
    assert "volume: 4 x 24 x 24" in tribox("ct scan.npy -o v.npy --across-slices --rows 1:5", flags)
    assert distance(np.load("v.npy"), truth[1:5]) < 0.12
    assert "belongs to --beam cone" in tribox("ct scan.npy -o w.npy --tilt 1", flags, status=1)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("flip", [False, True])
def test_cropped_and_mirrored_images_keep_their_geometry(turned, flip):
    geometry = cone_scan(TURN, 44, bins=48, offset=1.4, row_offset=1.0)
    gain = np.random.default_rng(1).uniform(0.8, 1.2, (44, 48))

    def stored(images):
        return np.rot90(images[..., :: -1 if flip else 1], int(turned), (-2, -1))

    is_kept = np.zeros(stored(gain).shape, bool)
    is_kept[1:-4, 5:-2] = True
    flags = SETTLED | {"offset": None, "row_offset": 1, "flip": flip, "horizontal_axis": turned, "crop": "1,4,5,2"}
    data, found = tb.read_scan(
        stored(50000 * gain * np.exp(-balls_lines(geometry))) * is_kept, flat=stored(50000 * gain), **flags
    )
    assert data.weights is None
    assert distance(data.values, balls_lines(found)) < 0.005
    assert tb.read_scan(stored(counts(geometry)), **flags | {"offset": 1.4})[1].offset == pytest.approx(
        found.offset, abs=0.1
    )


@pytest.mark.parametrize(
    ("crop", "message"), [("1,2,3", "four whole"), ([1, 2, 3, -1], "negative"), ("20,20,0,0", "nothing")]
)
def test_a_crop_that_cannot_be(crop, message):
    with pytest.raises(ValueError, match=message):
        tb.read_scan(np.ones((45, 40, 40)), crop=crop, **SETTLED)
