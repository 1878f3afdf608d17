"""Cone beam from files: readers, alignment, slabs and stores."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from helpers import BALLS, balls_lines, balls_volume, cone_scan, counts_stack, distance
from PIL import Image

import tribox_gpu as tb
from tribox_gpu.backend import cpu, spill
from tribox_gpu.errors import findings
from tribox_gpu.io.guards import InputError
from tribox_gpu.io.ini import Section, parse_ini
from tribox_gpu.scans import volume
from tribox_gpu.scans.outputs import base
from tribox_gpu.tomography import Plan, Wishes, make_plan, smallest_plan
from tribox_gpu.tomography.alignment import cone
from tribox_gpu.tomography.priors import Prior
from tribox_gpu.tomography.survey import Survey

TURN, SHORT = np.arange(0, 360, 8), np.arange(0, 216, 4)
LENGTHS = {"beam": "cone", "bin_width": 2, "source_origin": 80, "origin_detector": 80}
CONE = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in LENGTHS.items())
SETTLED = {"angles": "0:360:8", "offset": 0, "tilt": 0, "angle_fix": "none", **LENGTHS}
TRUTH = balls_volume((40, 40, 40))
NIKON = """[XTekCT]
Name=a nut
InputSeparator=_
InputFolderName=D:\\scans\\views
SrcToObject=80
SrcToDetector=160
DetectorPixelsX=44
DetectorPixelsY=40
DetectorPixelSizeX=2.0
DetectorPixelSizeY=2.0
DetectorOffsetY=0
WhiteLevel=50000.0
Projections=45
InitialAngle=0
AngularStep=8.0
Units=mm
[CTPro]
Name=5% of it=that
"""
SKYSCAN = """[System]
Image Pixel Size (um)=7
[Acquisition]
Filename Prefix=nut~00
Filename Index Length=8
Number of Files=   54
Number Of Rows= 40
Number Of Columns= 44
Optical Axis (line)=  23
Object to Source (mm)=80.0
Camera to Source (mm)=160.0
Image Pixel Size (um)=1000.0
Reference Intensity=50000
Rotation Step (deg)=4.000
Rotation Direction=CC
Scanning Trajectory=ROUND
Number of connected scans=3
Number Of Horizontal Offset Positions=1
"""


@pytest.fixture(autouse=True)
def few_trial_views(monkeypatch):
    """These scans are no larger than a real one's coarse copy, which would then take most of the time."""
    monkeypatch.setattr(cone, "_VIEWS", 24)


def counts(geometry, **options):
    return np.random.default_rng(0).poisson(50000 * np.exp(-balls_lines(geometry, **options))).astype(np.uint16)


def write_nikon(folder, degrees=TURN):
    (folder / "views").mkdir()
    frames = counts(cone_scan([*degrees, 0], bins=44, offset=1.4))
    for number, frame in enumerate(frames, 1):
        tifffile.imwrite(folder / f"views/a nut_{number:04d}.tif", frame)
    (folder / "nut.xtekct").write_text(NIKON)
    return folder / "nut.xtekct"


def write_skyscan(folder, degrees=SHORT, row_offset=-3.0):
    for number, frame in enumerate(counts(cone_scan(degrees, bins=44, offset=1.4, row_offset=row_offset))):
        tifffile.imwrite(folder / f"nut~00{number:08d}.tif", frame)
    tifffile.imwrite(folder / "nut~00_spr.tif", np.zeros((3, 3), np.uint8))
    (folder / "nut~00.log").write_text(SKYSCAN)
    return folder / "nut~00.log"


def record(name):
    return tomllib.loads(Path(f"{name}.toml").read_text())


@pytest.mark.parametrize(
    ("write", "options", "fix", "warnings"),
    [
        (write_nikon, {"degrees": -TURN}, "reversed", 1),
        (write_skyscan, {}, "none", 0),
        (write_skyscan, {"degrees": -SHORT, "row_offset": 3.0}, "reversed", 2),
    ],
)
@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
def test_a_scanners_folder_becomes_a_volume(tribox, tmp_path, write, options, fix, warnings):
    said = tribox("ct", write(tmp_path, **options), "-o v.tif --weight 0.01 --shape 40 --pixel-size 1 --tol 2e-3")
    assert said.count("warning") == warnings
    assert "plan: whole" in said and "fit: the residual is" in said
    assert distance(tifffile.imread("v.tif"), TRUTH) < 0.1
    found = record("v.tif")
    assert (found["angle_fix"], found["tilt"], found["offset"]) == (fix, 0, pytest.approx(1.4, abs=0.15))
    assert Image.open("v.tif.png").height > 1280
    tribox("ct --settings v.tif.toml -o again.tif")
    assert np.array_equal(tifffile.imread("again.tif"), tifffile.imread("v.tif"))


@pytest.mark.filterwarnings("ignore:no image fits")
def test_the_row_offset_changes_sign_only_as_a_repair_and_from_half_a_turn(tmp_path):
    path, settled = write_skyscan(tmp_path, row_offset=3.0), {"offset": 1.4, "tilt": 0, "angle_fix": "none"}
    with pytest.warns(tb.TriboxWarning, match=r"the other sign, and that is used \(--row-offset 3"):
        assert tb.read_scan(path, **settled)[1].row_offset > 0
    with pytest.warns(tb.TriboxWarning, match="the other sign: try --row-offset 3"):
        assert tb.read_scan(path, repair=False, **settled)[1].row_offset < 0
    assert tb.read_scan(path, views="0:15", **settled)[1].row_offset < 0


@pytest.mark.parametrize(
    ("write", "old", "new", "message"),
    [
        (write_nikon, "Projections=45", "Projections=48", "2 of 48 images are missing.*a nut_0047.tif"),
        (write_nikon, "DetectorPixelsX=44", "DetectorPixelsX=45", r"shape \(40, 44\), but .* says \(40, 45\)"),
        (write_nikon, "[XTekCT]", "[XTekHelixCT]", r"not the file of a circular.*xtekhelixct"),
        (write_nikon, "SrcToObject=80", "", "no SrcToObject"),
        (write_nikon, "SrcToObject=80", "SrcToObject=800", "nearer to the source"),
        (write_nikon, "Units=mm", "ObjectTilt=30", "leans towards the source"),
        (write_nikon, "Units=mm", "Projections=44", "Projections twice"),
        (write_skyscan, "ROUND", "SPIRAL", "helical"),
        (write_skyscan, "Positions=1", "Positions=2", "stitched from 2"),
        (write_skyscan, "=4.000", "=fast", "Rotation Step .* not a number"),
    ],
)
def test_what_cannot_be_read_gets_one_line(tmp_path, write, old, new, message):
    path = write(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message) as error:
        tb.read_scan(path)
    assert "\n" not in str(error.value)


def test_a_master_log_and_an_odd_image_are_named(tribox, tmp_path):
    path = write_skyscan(tmp_path)
    assert "stitches 3 connected scans" in tribox("ct", Path(shutil.copy(path, "nut.log")), "-o v.tif", status=1)
    tifffile.imwrite("nut~0000000009.tif", np.ones((40, 43), np.uint16))
    assert "nut~0000000009.tif has shape (40, 43)" in tribox("ct", path, "-o v.tif", status=1)


def test_real_scanners_files_give_their_image_names(shared):
    expected = {
        "nikon/settings.xtekct": "3142 of 3142 .* SNO20160707_R02_01_Cu025_0001.tif",
        "skyscan/Control01.log": "3979 of 3979 .* Control010000.tif",
        "skyscan/Tooth001~00.log": "319 of 319 .* Tooth001~0000000000.tif",
        "skyscan/104016.log": "stitches 3 .* 104016~00.log",
    }
    for name, message in expected.items():
        with pytest.raises(InputError, match=message):
            tb.read_scan(shared / "data/vendor" / name)


@pytest.mark.parametrize("seed", range(20))
def test_the_parser_gives_back_what_was_written(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def word(letters):
        return "k" + "".join(rng.choice(list(letters), rng.integers(0, 9))) + "z"

    def dressed(text):
        return (
            rng.choice(["", " ", "\t"]) + rng.choice([str.upper, str.lower, str.title])(text) + rng.choice(["", "  "])
        )

    wanted = {word("ab"): {word("cd(_)"): [word("X=%;[] \\:é")] for _ in range(4)} for _ in range(3)}
    value, lines = float(rng.normal() * 10.0 ** rng.integers(-9, 9)), []
    for name, keys in wanted.items():
        lines += [dressed(f"[{name}]"), "; a=note", "stray words", ""]
        lines += [f"{dressed(key)}= {text} " for key, (text,) in keys.items()]
    assert parse_ini("\n".join(lines)) == {"": {}, **wanted}
    lines += ["[Last]", "Step (deg)=" + repr(value).replace(".", rng.choice([".", ","]))]
    (path := tmp_path / "scan.log").write_bytes(
        rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )
    assert Section(path, "last", "a log").number("step  (DEG)") == value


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
    with pytest.warns(tb.TriboxWarning, match=r"the axis leans by .* straightened") as said:
        data, found = tb.read_scan(counts(geometry, balls=balls, tilt=tilt), angles=degrees, flat=50000, **LENGTHS)
    assert float(str(said[0].message).split()[4]) == pytest.approx(
        tilt, abs=0.25
    )  # a tenth of a pixel at the sample's ends
    assert found.offset == pytest.approx(-1.8, abs=0.1)
    assert distance(data.values, balls_lines(geometry, balls)) < 0.035  # mostly noise


def test_a_tilt_asked_for_from_a_short_range_comes_with_a_warning():
    geometry = cone_scan(degrees := np.arange(0, 120, 4), 48)
    with pytest.warns(tb.TriboxWarning, match="the tilt is uncertain"):
        data, _ = tb.read_scan(counts(geometry, tilt=2.0), angles=degrees, flat=50000, offset=0, tilt="auto", **LENGTHS)
    assert distance(data.values, balls_lines(geometry)) < 0.035


@pytest.mark.parametrize("degrees", [TURN, SHORT, np.arange(0, 360, 30)])
def test_a_clean_scan_is_left_alone(degrees):
    lines = balls_lines(cone_scan(degrees), [(1, -1, 0, np.array([13, 13, 400]), 0.02), *BALLS[1:]])
    assert np.array_equal(tb.read_scan(lines, angles=degrees, offset=0, **LENGTHS)[0].values, lines)


@pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")
def test_faults_are_mended_or_named(tribox):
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
    monkeypatch.setattr(spill, "_SHARE_OF_MEMORY", 0)
    assert np.abs(into(tmp_path / "v.zarr", tall, fbp=True, slabs=7)[1] - whole).max() < 1e-5 * whole.max()
    assert distance(into(tmp_path / "part.zarr", tall, fbp=True, rows="50:60")[1], whole[50:60]) < 1e-5


@pytest.mark.parametrize("flags", [{"weight": 0.03}, {"fbp": True}, {"weight": 0.03, "rows": "50:60", "slabs": 2}])
def test_what_cannot_fit_is_refused_before_it_is_read(flags, tall, tmp_path, monkeypatch):
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 50_000)
    monkeypatch.setattr(volume.Volume, "__init__", lambda *_: pytest.fail("the scan was read"))
    with pytest.raises(MemoryError, match="even one slice") as refusal:
        into(tmp_path / "v.zarr", tall, **flags)
    needed, allowed, free = map(float, re.findall(r"(\S+) GB", str(refusal.value)))
    assert needed > allowed == pytest.approx(0.9 * free) == 4.5e-5
    assert ("--fbp" in str(refusal.value)) == ("weight" in flags)


def test_too_few_slabs_are_refused_before_it_is_read(tall, tmp_path, monkeypatch):
    monkeypatch.setattr(cpu.CpuBackend, "free_memory", lambda self: 1_000_000)
    monkeypatch.setattr(volume.Volume, "__init__", lambda *_: pytest.fail("the scan was read"))
    with pytest.raises(MemoryError, match=r"with --slabs 1 one needs .* only 0\.001 GB are free"):
        into(tmp_path / "v.zarr", tall, weight=0.03, slabs=1)


@pytest.mark.parametrize("window", [None, "ramp"])
def test_the_plan_that_needs_no_data_never_takes_more_than_the_true_one(window, tall):
    data, geometry = tb.read_scan(tall, flat=50000, **SETTLED)
    for shape in (None, 12, (30, 40, 40)):
        wishes = Wishes(shape, window=window)
        least, true = smallest_plan(geometry, wishes), make_plan(Survey(data, geometry), wishes, Prior())
        assert all(least.bytes_for(range(k, k + 1)) <= true.bytes_for(range(k, k + 1)) for k in least.slices)


def test_threads_change_no_bit_of_the_views_or_their_warnings(tall, monkeypatch):
    spoilt, results = tall.copy(), []
    spoilt[:, 5], spoilt[3, 20:60, 7] = 0, 0
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        with findings() as found:
            data, _ = tb.read_scan(spoilt, flat=50000, **SETTLED | {"tilt": 1.0, "bin": 2})
        results.append((data.values.tobytes(), data.weights.tobytes(), found))
    assert results[0] == results[1]
    assert any("such as row 5" in message for message in found)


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
    filtered = Plan.filtered

    def failing(self, be, slices, *rest):
        if 30 in slices:
            raise tb.DivergenceError("it blew up")
        return filtered(self, be, slices, *rest)

    monkeypatch.setattr(Plan, "filtered", failing)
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
