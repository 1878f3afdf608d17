"""A volume's scan is read once, only as far as it is needed, and gives the same bits however it is asked for."""

from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from helpers import balls_lines, cone_scan, distance

import tribox_gpu as tb
from tribox_gpu.diagnostics import collect_diagnostics
from tribox_gpu.io import image_stack
from tribox_gpu.io.guards import InputError
from tribox_gpu.pipeline import projection_cache, row_reader
from tribox_gpu.pipeline.config import Settings
from tribox_gpu.pipeline.run import open_projections
from tribox_gpu.pipeline.source import open_scan
from tribox_gpu.pipeline.writers import stores
from tribox_gpu.tomography import ReconstructionPlan
from tribox_gpu.tomography.alignment import coarse_scan
from tribox_gpu.tomography.preprocessing import binning, calibration

VIEWS, ROWS, BINS = 120, 160, 24
FLAGS = {"beam": "cone", "bin_width": 2, "source_origin": 800, "origin_detector": 800, "angles": "0:360:3"}
FLAGS |= {"offset": 0, "tilt": 0, "angle_fix": "none", "flat": 50000}
BALLS = [(1, -1, 0, np.array([8, 8, 400]), 0.02), *((3 * np.sin(z), 2, z, 3, 0.03) for z in range(-70, 71, 7))]


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    """As for a scan of real size."""
    monkeypatch.setattr(calibration, "_SAMPLE_VALUES", 0)
    monkeypatch.setattr(binning, "_BATCH_VALUES", 5 * ROWS * BINS)
    monkeypatch.setattr(coarse_scan, "_VIEWS", 8)


@pytest.fixture(scope="module")
def clean():
    geometry = cone_scan(np.arange(VIEWS) * 3, BINS, rows=ROWS).replace(source_origin=800, origin_detector=800)
    return np.random.default_rng(0).poisson(50000 * np.exp(-balls_lines(geometry, BALLS))).astype(np.uint16)


@pytest.fixture(scope="module")
def spoilt(clean):
    counts = clean.copy()
    counts[::7, 3::11, 12], counts[:, 60:64], counts[:, 90, 5], counts[40] = 65000, 0, 0, 2
    return counts


@pytest.fixture
def read(clean, tmp_path, monkeypatch):
    """Counts the rows that are read of each image in tmp_path/scan, and under "opened" the visits to it."""
    (tmp_path / "scan").mkdir()
    for view, image in enumerate(clean):
        tifffile.imwrite(tmp_path / f"scan/{view}.tif", image)
    counts, part = Counter(), image_stack._TiffImage.part

    def counted(self, index):
        values, view = part(self, index), int(self._path.stem)
        counts.update({view: len(values), (view, "opened"): 1})
        return values

    monkeypatch.setattr(image_stack._TiffImage, "part", counted)
    return counts


def into(path, scan, **flags):
    report = tb.reconstruct_stack(scan, path, **FLAGS | flags)
    return report, zarr.open_array(path)[:]


def test_an_image_is_read_once_but_for_a_few_rows(read, tmp_path):
    into(tmp_path / "v.zarr", tmp_path / "scan", fbp=True)
    assert np.median([read[view] for view in range(VIEWS)]) == ROWS + 4
    assert np.median([read[view, "opened"] for view in range(VIEWS)]) == 2


def test_one_slice_reads_few_rows_and_few_views_read_few_images(read, clean, tmp_path):
    one = into(tmp_path / "one.zarr", tmp_path / "scan", fbp=True, rows=80)[1]
    others = [read[view] for view in range(VIEWS) if read[view] < ROWS]
    assert len(others) >= VIEWS - 16 - 3 * (16 + 8)  # the samples of whole views, with their neighbours
    assert max(others) <= 4 + 9 * 2 + 6  # the middle, some bands, and the slice's own
    assert distance(one[0], into(tmp_path / "all.zarr", clean, fbp=True)[1][80]) < 1e-5
    read.clear()
    into(tmp_path / "few.zarr", tmp_path / "scan", fbp=True, views=10)
    assert sum(read[view] >= ROWS for view in range(VIEWS)) <= 3 * 10 + 16


@pytest.mark.parametrize(
    "flags", [{}, {"bin": 2, "statistical": True}, {"rings": 5, "bin": 2}, {"views": [9, 3, 3, 40, 119], "flat": None}]
)
def test_the_order_of_asking_changes_no_bit(flags, spoilt, place):
    def asked(*parts):
        with open_scan(spoilt, Settings(**FLAGS | flags)) as scan, collect_diagnostics():
            volume = open_projections(scan, place.name)
            early = volume.statistics.views(np.array([0, 2, 3]))
            *_, last = (volume.statistics.rows(part) for part in parts)
            late = volume.statistics.views(np.array([0, 2, 3]))
            return [array.tobytes() for data in (last, early, late) for array in (data.values, data.weights)]

    wanted = range(61 // flags.get("bin", 1), 78)
    alone = asked(wanted)
    assert alone == asked(range(70, 72), range(ROWS // flags.get("bin", 1)), wanted)
    assert alone[2:4] == alone[4:]


@pytest.mark.parametrize("flags", [{"tilt": 1.5, "hardening": 0.1, "bin": 2}, {"rings": 5, "flat": None}])
def test_the_solves_device_prepares_as_the_cpu_does(flags, spoilt, gpu, tmp_path):
    with collect_diagnostics() as there:
        image = into(tmp_path / "gpu.zarr", spoilt, fbp=True, rows="56:68", device="cuda", **flags)[1]
    with collect_diagnostics() as here:
        assert (
            distance(image, into(tmp_path / "cpu.zarr", spoilt, fbp=True, rows="56:68", **flags, device="cpu")[1])
            < 1e-4
        )
    assert [found.message for found in here] == [found.message for found in there]  # their fields differ by rounding
    assert {"take_logarithms", "mark_zingers", "rotate_views" if "tilt" in flags else "sort_views"} <= set(
        gpu.counts().kernels
    )


def test_raw_values_go_to_a_gpu_once_and_as_stored(clean, gpu, monkeypatch):
    from tribox_gpu.backend import cuda

    sent, upload = Counter(), cuda.upload
    monkeypatch.setattr(cuda, "upload", lambda array: sent.update({array.dtype.name: array.size}) or upload(array))
    with open_scan(clean, Settings(**FLAGS)) as scan:
        open_projections(scan, "cuda").expect_all()
    assert sent["uint16"] == clean.size > 20 * sent["float32"]


@pytest.mark.parametrize("chunks", [(1, ROWS, BINS), (VIEWS, 1, BINS), (7, 9, 5)])
def test_any_chunks_give_the_same_views(chunks, clean, tmp_path, monkeypatch):
    monkeypatch.setattr(row_reader, "_COPY_BYTES", 20_000)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("counts", data=clean, chunks=chunks, compression="lzf")
    assert np.array_equal(tb.read_scan(tmp_path / "scan.h5", **FLAGS)[0].values, tb.read_scan(clean, **FLAGS)[0].values)


def test_a_resumed_run_checks_all_and_prepares_only_what_is_missing(clean, tmp_path, monkeypatch):
    flags = {"fbp": True, "slabs": 8}
    whole, done, keep = (
        into(store := tmp_path / "v.zarr", clean, **flags)[1],
        [],
        projection_cache.ProjectionCache._store,
    )
    monkeypatch.setattr(
        projection_cache.ProjectionCache, "_store", lambda *a: done.append(a[-1].values.size) or keep(*a)
    )
    Path(store / "c/150/0/0").unlink()
    report, again = into(store, clean, **flags)
    assert report.computed == [150]
    assert np.array_equal(again, whole)
    assert sum(done) < 0.6 * clean.size  # most of which tells the extent, in so small a scan
    changed = clean.copy()
    changed[1, 3, 3] += 1
    with pytest.raises(InputError, match="other input"):
        into(store, changed, **flags)


PHASES = [
    (projection_cache.ProjectionCache, "_store", 3),
    (coarse_scan.CoarseScan, "check_consistency", 1),
    (ReconstructionPlan, "choose_weight", 1),
    (stores.Store, "begin", 1),
    (ReconstructionPlan, "model_for", 2),
    (stores.OmeZarrStore, "_write", 100),
    (stores.OmeZarrStore, "finish", 1),
]


@pytest.fixture(scope="module")
def unbroken():
    return {}


@pytest.mark.parametrize(("owner", "name", "call"), PHASES)
def test_a_run_that_ends_in_any_phase_resumes_to_the_same_bits(
    owner, name, call, spoilt, unbroken, tmp_path, monkeypatch
):
    def run(path):
        with collect_diagnostics():
            tb.reconstruct_stack(spoilt[::4], path, **FLAGS | {"angles": "0:360:12", "tilt": 0.5}, **options)
        return zarr.open_array(path / "0")[:]

    def dying(*arguments):
        calls.append(name)
        if len(calls) >= call:
            raise SystemExit
        return real(*arguments)

    options, real, calls = (
        {"slabs": 2, "max_iter": 3, "tol": 0, "shape": (ROWS, 12, 12), "pixel_size": 1.8},
        getattr(owner, name),
        [],
    )
    if not unbroken:
        unbroken["volume"] = run(tmp_path / "whole.ome.zarr")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(owner, name, dying)
        run(tmp_path / "v.ome.zarr")
    assert np.array_equal(run(tmp_path / "v.ome.zarr"), unbroken["volume"])


@pytest.mark.parametrize("beam", [{}, {"beam": "parallel", "source_origin": None, "origin_detector": None}])
def test_ome_volumes_of_other_rows_lie_where_they_belong(beam, clean, tmp_path):
    flags = FLAGS | beam | {"fbp": True, "rows": "78:80", "tilt": None}
    tb.reconstruct_stack(clean, tmp_path / "v.ome.zarr", **flags)
    (image,) = zarr.open_group(tmp_path / "v.ome.zarr").attrs["multiscales"]
    scale, shift = image["datasets"][0]["coordinateTransformations"]
    assert shift["translation"] == [78 * scale["scale"][0], 0, 0]
    assert "metadata" in image
