import os
import signal
import subprocess
import sys
import threading
import time
import tomllib
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from helpers import counts_stack, distance

import tribox_gpu as tb
from tribox_gpu.pipeline import alignment, distributed, projections, workers
from tribox_gpu.pipeline.writers.stores import ZarrStore, open_store
from tribox_gpu.tomography import plan
from tribox_gpu.tomography.analysis import sinogram_statistics

COUNTS, DEGREES, TRUTH = counts_stack(8)
SETTINGS = {"beam": "parallel", "angles": "0:180:7.5", "engine": "native", "device": "cpu"}
FLAGS = " ".join(f"--{name} {value}" for name, value in SETTINGS.items())


def slices(path):
    return zarr.open_array(path, mode="r")[:]


def test_what_slices_share_is_worked_out_once(tmp_path, monkeypatch):
    calls = []
    for module, name in ((alignment, "better_angles"), (plan.ReconstructionPlan, "choose_weight")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real, name=name, **k: calls.append(name) or real(*a, **k))
    report = tb.reconstruct_stack(COUNTS, tmp_path / "out.zarr", **SETTINGS)
    assert sorted(calls) == ["better_angles", "choose_weight"]
    assert (report.computed, report.failed) == (list(range(8)), {})
    assert distance(slices(tmp_path / "out.zarr"), TRUTH) < 0.15
    geometry = tb.ParallelBeam(np.deg2rad(DEGREES), 16, offset=report.offset)
    alone = tb.reconstruct_ct(tb.line_integrals(COUNTS[:, 5]), geometry, weight=report.weight, engine="native")
    assert distance(slices(tmp_path / "out.zarr")[5], alone.x) < 2e-3


def test_one_slice_is_read_preprocessed_and_analysed_once(tribox, monkeypatch):
    calls = []
    for module, name in (
        (projections, "integrals_of"),
        (sinogram_statistics, "measure_extent"),
        (sinogram_statistics, "noise_level"),
    ):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real, name=name, **k: calls.append(name) or real(*a, **k))
    np.save("scan.npy", COUNTS)
    tribox("ct scan.npy -o out.npy --rows 3 --angle-fix none", FLAGS)
    assert sorted(calls) == ["integrals_of", "measure_extent", "noise_level", "noise_level"]  # and of the residual


def test_a_finished_store_gives_the_same_record_again(tribox):
    np.save("scan.npy", COUNTS)
    records = []
    for _ in range(2):
        tribox("ct scan.npy -o out.zarr", FLAGS)
        records.append(tomllib.loads(Path("out.zarr.toml").read_text()))
        records[-1]["result"].pop("iterations", None)
    assert records[0] == records[1]


def test_slices_are_solved_together_unless_one_is_much_fainter(tmp_path, monkeypatch):
    lines = -np.log(COUNTS / 1000) * np.array([1, 1.5, 1, 1.2, 1, 0.01, 1, 1], np.float32)[:, None]
    shapes, solve = [], plan.solve_with_hints
    monkeypatch.setattr(
        plan, "solve_with_hints", lambda problem, *a, **k: shapes.append(problem.shape) or solve(problem, *a, **k)
    )
    tb.reconstruct_stack(lines, tmp_path / "out.zarr", data="integrals", offset=0, weight=0.02, **SETTINGS)
    assert shapes == [(4, 16, 16)] + [(16, 16)] * 4
    for row, image in enumerate(slices(tmp_path / "out.zarr")):
        exact = tb.reconstruct_ct(
            np.float64(lines[:, row]), tb.ParallelBeam(np.deg2rad(DEGREES), 16), weight=0.02, tol=1e-6
        )
        assert distance(image, exact.x) < 2e-3


def test_each_kind_of_output_holds_the_same_slices(tribox):
    np.save("scan.npy", COUNTS)
    for output in ("a.zarr", "b --tiff-folder", "c.tif"):
        tribox(f"ct scan.npy --rows 1:8:3 --weight 0.02 -o {output}", FLAGS)
    assert np.array_equal(slices("a.zarr"), [tifffile.imread(f"b/slice_0000{row}.tif") for row in (1, 4, 7)])
    assert np.array_equal(slices("a.zarr"), tifffile.imread("c.tif"))


def test_slices_run_on_a_gpu_where_there_is_one(gpu, tmp_path):
    report = tb.reconstruct_stack(COUNTS[:, :2], tmp_path / "out.zarr", **SETTINGS | {"device": "auto"}, weight=0.02)
    assert report.devices == {"cuda:0"}
    assert distance(slices(tmp_path / "out.zarr"), TRUTH[:2]) < 0.15
    ranks = distributed._ranks(dict.fromkeys(["tcp://a:2", "tcp://b:1", "tcp://a:1"]))
    assert [workers.pick_device("auto", ranks[name]) for name in sorted(ranks)] == ["cuda:0", "cuda:1", "cuda:0"]


def test_memory_does_not_grow_from_20_to_200_slices(tmp_path):
    counts, peaks = counts_stack(1, 96, 60)[0], []
    for rows in (2, 20, 200):  # the first run pays for the imports
        with h5py.File(tmp_path / f"{rows}.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = np.repeat(counts, rows, axis=1), np.arange(60) * 3.0
        tracemalloc.start()
        tb.reconstruct_stack(
            tmp_path / f"{rows}.h5", tmp_path / f"{rows}.zarr", weight=1, offset=0, tol=0, max_iter=1, engine="native"
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.15 * 180 * counts.nbytes


def test_a_killed_run_is_finished_by_the_same_command(tribox):
    np.save("scan.npy", counts_stack(32)[0])
    command = f"ct scan.npy --weight 0.02 --tol 0 --max-iter 600 {FLAGS} -o"
    with subprocess.Popen([sys.executable, "-m", "tribox_gpu", *command.split(), "out.zarr"]) as process:
        while not Path("out.zarr/.tribox/done/2.json").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    done = len(list(Path("out.zarr/.tribox/done").glob("[0-9]*")))
    assert 3 <= done < 32
    assert f"{32 - done} computed on cpu, {done} already done" in tribox(command, "out.zarr")
    tribox(command, "straight.zarr")
    assert np.array_equal(slices("out.zarr"), slices("straight.zarr"))


@pytest.mark.parametrize(("tiff", "name"), [(False, "c/{}/0/0"), (True, "slice_0000{}.tif")])
def test_a_half_written_slice_never_counts(tiff, name, tmp_path):
    out = tmp_path / "out"
    tb.reconstruct_stack(COUNTS, out, tiff=tiff, weight=0.02, **SETTINGS)
    whole = (out / name.format(1)).read_bytes()
    (out / name.format(1)).write_bytes(whole[: len(whole) // 2])
    (out / name.format(2)).unlink()
    (out / name.format(3)).write_bytes(whole)
    (out / ".tribox/done/4.json").unlink()
    (out / ".tribox/done/5.json").write_text('{"check')
    report = tb.reconstruct_stack(COUNTS, out, tiff=tiff, weight=0.02, **SETTINGS)
    assert (report.computed, report.skipped) == ([1, 2, 3, 4, 5], [0, 6, 7])
    assert (out / name.format(1)).read_bytes() == whole


@pytest.mark.parametrize("row", [1, 7])
def test_a_write_that_fails_ends_the_run_and_does_not_count(row, tmp_path, monkeypatch):
    write = ZarrStore._write

    def full_disk(self, name, image):
        if name == row:
            raise OSError("No space left on device")
        write(self, name, image)

    with monkeypatch.context() as patch:
        patch.setattr(ZarrStore, "_write", full_disk)
        with pytest.raises(OSError, match="No space"):
            tb.reconstruct_stack(COUNTS, tmp_path / "out.zarr", weight=0.02, **SETTINGS)
    report = tb.reconstruct_stack(COUNTS, tmp_path / "out.zarr", weight=0.02, **SETTINGS)
    assert report.computed[0] == row
    assert np.isfinite(slices(tmp_path / "out.zarr")).all()


def test_other_settings_input_or_folders_are_refused(tribox):
    np.save("scan.npy", COUNTS)
    tribox("ct scan.npy -o out.zarr --weight 0.02", FLAGS)
    before = slices("out.zarr")
    assert "other settings (weight)" in tribox("ct scan.npy -o out.zarr --weight 0.03", FLAGS, status=1)
    np.save("scan.npy", np.where(np.arange(8)[:, None] == 6, COUNTS + 1, COUNTS))
    assert "row 6 differs" in tribox("ct scan.npy -o out.zarr --weight 0.02", FLAGS, status=1)
    with open_store(Path("out.zarr"), False):
        assert "another run" in tribox("ct scan.npy -o out.zarr --force", FLAGS, status=1)
    assert np.array_equal(slices("out.zarr"), before)
    assert "2 computed" in tribox("ct scan.npy -o out.zarr --weight 0.03 --rows 0:2 --force", FLAGS)
    assert slices("out.zarr").shape == (2, 16, 16)
    Path("mine").mkdir()
    Path("mine/slice_00000.tif").write_text("mine")
    assert "not a store" in tribox("ct scan.npy -o mine --tiff-folder --force", FLAGS, status=1)


def test_bad_slices_cost_only_themselves(tribox):
    def write(counts):
        with h5py.File("scan.h5", "w") as file:
            return file.create_dataset("data", data=counts, chunks=(24, 1, 16), compression="gzip").id.get_chunk_info(1)

    chunk = write(np.where(np.arange(8)[:, None] == 4, np.nan, COUNTS))
    with open("scan.h5", "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(20))
    report = tribox("ct scan.h5 -o out.zarr", FLAGS, status=3)
    assert "row 1 failed: cannot read" in report
    assert "row 4 failed: the scan holds NaN" in report
    assert np.isnan(slices("out.zarr")).any(axis=(1, 2)).tolist() == [row in (1, 4) for row in range(8)]
    write(COUNTS)
    assert "2 computed on cpu, 6 already done" in tribox("ct scan.h5 -o out.zarr", FLAGS)


@pytest.mark.parametrize("is_reachable", [True, False])
def test_data_go_straight_to_a_worker_that_can_be_reached(is_reachable, tmp_path, monkeypatch):
    from distributed import Client

    submit, in_tasks = Client.submit, []

    def watched(client, task, work, data, *rest, **options):
        in_tasks.extend(isinstance(item, projections.ChunkInput) for item in data)
        return submit(client, task, work, data, *rest, **options)

    monkeypatch.setattr(Client, "submit", watched)
    if not is_reachable:
        monkeypatch.setattr(Client, "scatter", Mock(side_effect=OSError("Timed out trying to connect")))
    with Client(n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None) as client:
        report = tb.reconstruct_stack(COUNTS, tmp_path / "out.zarr", scheduler=client, weight=0.02, **SETTINGS)
    assert sorted(report.computed) == list(range(8))
    assert in_tasks == [not is_reachable] * 8
    assert is_reachable or Client.scatter.call_count == 1


def test_a_cluster_equals_the_serial_run_even_when_a_worker_is_killed(tribox, tmp_path):
    from distributed import Client, LocalCluster

    np.save("scan.npy", counts := counts_stack(48)[0])
    settings = SETTINGS | {"weight": 0.02, "tol": 0, "max_iter": 600}
    tb.reconstruct_stack(counts, "serial.zarr", **settings)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as dask, Client(dask) as client:
        tribox(
            f"ct scan.npy -o whole.zarr --weight 0.02 --tol 0 --max-iter 600 --scheduler {dask.scheduler_address}",
            FLAGS,
        )
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_half_way():
            deadline = time.monotonic() + 60
            while len(done := list(Path("hit.zarr").glob(".tribox/done/*"))) < 6 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(done))

        (killer := threading.Thread(target=kill_half_way)).start()
        report = tb.reconstruct_stack("scan.npy", "hit.zarr", scheduler=client, **settings)
        killer.join()
    assert 6 <= done_at_kill[0] < 48
    assert (sorted(report.computed), report.failed) == (list(range(48)), {})
    assert np.array_equal(slices("whole.zarr"), slices("serial.zarr"))
    assert np.array_equal(slices("hit.zarr"), slices("serial.zarr"))
