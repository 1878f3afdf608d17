"""No run may cost a file: not by its name, not beside another run, and not when it is killed or its disk is full."""

import errno
import os
import resource
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from helpers import counts_stack, distance

import tribox_gpu as tb
from tribox_gpu.cli import image_work
from tribox_gpu.io.images import Image, write_image
from tribox_gpu.pipeline import job, run
from tribox_gpu.pipeline.writers import stores
from tribox_gpu.preflight import OutputFile, claim_outputs
from tribox_gpu.solvers.loop import Loop

COUNTS, DEGREES, _ = counts_stack(3)
GEOMETRY = "--beam parallel --axes view,row,bin --offset 0 --fbp --no-repair --device cpu"
CT = f"ct scan.npy --angles 0:180 --flat 1000 {GEOMETRY}"
KEYWORDS = {"beam": "parallel", "axes": "view,row,bin", "angles": "0:180", "flat": 1000, "offset": 0, "fbp": True}
KEYWORDS |= {"repair": False, "device": "cpu"}
pytestmark = pytest.mark.filterwarnings("default::tribox_gpu.TriboxWarning")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch, rng):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", COUNTS)
    np.save("noisy.npy", rng.random((12, 12)))
    Path("table.csv").write_text("y\n1\n2\n3\n")


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Loop, "until", lambda *_: pytest.fail("a solve was begun"))
    monkeypatch.setattr(run, "open_projections", lambda *_: pytest.fail("the scan was read"))


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def disk_is_full(*arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def write_other_inputs():
    os.mkdir("views")
    for number, view in enumerate(COUNTS):
        tifffile.imwrite(f"views/view_{number}.tif", view, photometric="minisblack")
    tifffile.imwrite("flat.tif", np.full((3, 16), 1000, "u2"), photometric="minisblack")
    np.save("angles.npy", DEGREES)
    np.save("support.npy", np.ones((16, 16)))
    os.symlink("scan.npy", "link.npy")
    os.link("scan.npy", "twin.npy")
    Path("own.tif.toml").write_text("bin = 1")
    for name in ("first.nii", "mask.nii", "pair.img"):
        nibabel.save(nibabel.Nifti1Pair(np.arange(27.0).reshape(3, 3, 3), np.eye(4)), name)
    write_image(Path("detached.nhdr"), Image(np.eye(4)))
    with h5py.File("frames.npy", "w") as file:  # under a name that an output can have
        file["data"] = COUNTS
    with h5py.File("linked.h5", "w") as file:
        file["data"] = h5py.ExternalLink("frames.npy", "data")
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout(COUNTS.shape, "f4")
        layout[...] = h5py.VirtualSource("frames.npy", "data", COUNTS.shape)
        file.create_virtual_dataset("data", layout)
    zarr.save_array("image.zarr", np.eye(4))


@pytest.mark.parametrize(
    "command",
    [
        f"{CT} -o scan.npy",
        f"{CT} -o views/../scan.npy",
        f"{CT} -o twin.npy",
        f"{CT.replace('scan.npy', 'link.npy')} -o scan.npy",
        f"{CT} --flat flat.tif -o flat.tif",
        f"{CT} --dark flat.tif -o flat.tif",
        f"{CT} --angles angles.npy -o angles.npy",
        f"{CT} --support support.npy -o support.npy",
        f"{CT} --flat views -o views/view_3.tif",
        f"{CT} --settings own.tif.toml -o own.tif",
        f"{CT} --rows 0 --checkpoint scan.npy -o new.tif",
        f"{CT.replace('scan.npy', 'views')} -o views/view_3.tif",
        f"{CT.replace('scan.npy', 'linked.h5')} -o frames.npy",
        f"{CT.replace('scan.npy', 'virtual.h5')} -o frames.npy",
        "sr first.nii mask.nii -o mask.nii",
        "sr first.nii --voxel-size 1 --mask mask.nii -o mask.nii",
        "denoise noisy.npy -o noisy.npy",
        "denoise noisy.npy --checkpoint noisy.npy -o new.npy",
        "denoise pair.hdr --checkpoint pair.img -o new.npy",
        "denoise detached.nhdr -o detached.mhd",
        "denoise image.zarr --checkpoint image.zarr/zarr.json -o new.npy",
        "denoise table.csv -o table.csv",
        "lasso table.csv --checkpoint table.csv -o new.csv",
    ],
)
def test_force_replaces_no_input(command, tribox, no_work):
    write_other_inputs()
    before = contents()
    said = tribox(command, "--force", status=1)
    assert "would replace" in said and "delete" not in said
    assert contents() == before


def test_force_spares_an_input_inside_a_store_and_one_with_the_previews_name(tribox):
    tribox(CT, "--tiff-folder -o slices")
    tribox("denoise noisy.npy --weight 1 -o photo.tif")
    before = contents()
    assert "lies inside" in tribox(CT, "--support slices/slice_00001.tif --tiff-folder -o slices --force", status=1)
    assert "the preview, photo.tif.png, would" in tribox("denoise photo.tif.png -o photo.tif --force", status=1)
    with pytest.raises(ValueError, match="lies inside"):
        tb.reconstruct_stack("scan.npy", "slices", tiff=True, force=True, support="slices/slice_00001.tif", **KEYWORDS)
    assert contents() == before


def test_two_outputs_cannot_share_a_name_and_no_other_file_is_a_checkpoint(tribox, no_work):
    assert "are both new.npy" in tribox("denoise noisy.npy -o new.npy --checkpoint new.npy", status=1)
    said = tribox("denoise noisy.npy -o new.npy --checkpoint scan.npy --force", status=1)
    assert "is not a checkpoint" in said and "delete" not in said


@pytest.mark.parametrize("output", ["slices --tiff-folder", "slices.zarr"])
@pytest.mark.parametrize("suffix", ["png", "toml"])
def test_files_beside_a_store_are_replaced_only_if_they_are_its_own(output, suffix, tribox):
    folder = output.split()[0]
    theirs = Path(f"{folder}.{suffix}")
    theirs.write_text("# a user's")
    os.mkdir(folder)
    assert f"{theirs} exists" in tribox(CT, "-o", output, status=1)
    tb.reconstruct_stack("scan.npy", folder, tiff="tiff" in output, **KEYWORDS)
    assert f"{theirs} exists: move it" in tribox(CT, "-o", output, status=1)
    assert theirs.read_text() == "# a user's"
    theirs.unlink()
    for _ in range(2):
        assert "3 already done" in tribox(CT, "-o", output)


def test_a_record_can_repeat_its_own_run(tribox):
    tribox(CT, "-o out.npy")
    first = np.load("out.npy")
    tribox("ct --settings out.npy.toml -o out.npy --force --device cpu")
    assert np.array_equal(np.load("out.npy"), first)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (f"{CT} -o", "out.npy"),
        ("denoise noisy.npy -o", "out.npy"),
        ("lasso table.csv -o", "out.csv"),
        ("denoise noisy.npy -o out.npy --checkpoint", "saved.npz"),
    ],
)
def test_a_second_run_to_one_output_is_refused(command, name):
    before = contents()
    with claim_outputs([OutputFile(Path(name), "the output", is_locked=True)]):
        second = [sys.executable, "-m", "tribox_gpu", *command.split(), name, "--force"]
        assert "another run is writing to" in subprocess.run(second, capture_output=True, text=True).stderr
    assert contents() == before


@pytest.mark.parametrize("command", [CT, "denoise noisy.npy --weight 1"])
def test_every_name_is_tried_first(command, tribox, no_work):
    assert "too long" in tribox(command, "-o", "x" * 249 + ".npy", status=1)  # which leaves no space for ".png"
    assert "No such file" in tribox(command, "-o nowhere/out.npy", status=1)


@pytest.mark.parametrize("stem", ["\u8a66" * 80, os.fsdecode(b"Gr\xf6\xdfe")], ids=["long", "not UTF-8"])
def test_odd_names_work_throughout(stem, tribox):
    os.rename("scan.npy", f"{stem}.npy")
    said = tribox(CT.replace("scan.npy", f"{stem}.npy"), f"-o {stem}.tif")
    assert "could not be written" not in said and os.path.exists(f"{stem}.tif.png")
    tribox(f"ct --settings {stem}.tif.toml -o again.npy --device cpu")
    assert np.array_equal(np.load("again.npy"), tifffile.imread(f"{stem}.tif"))
    tribox(f"denoise {stem}.tif --weight 1 -o {stem}.nii.gz --checkpoint {stem}.npz")


@pytest.mark.parametrize(
    "command",
    [
        f"{CT} -o out.npy",
        "denoise noisy.npy -o out.npy",
        "sr noisy.npy -o out.npy",
        "sr cube.nii --voxel-size 0.5 -o out.npy",
        "lasso table.csv -o out.csv",
    ],
)
def test_a_result_that_will_not_fit_is_refused_first(command, tribox, no_work):
    nibabel.save(nibabel.Nifti1Image(np.arange(27.0).reshape(3, 3, 3), np.eye(4)), "cube.nii")
    with files_of_at_most(60):
        assert "GB of space" in tribox(command, "--model scanner" if command.startswith("sr") else "", status=1)


def test_a_store_that_will_not_fit_is_refused_first(tribox, no_work, monkeypatch):
    monkeypatch.setattr(stores, "free_disk_space", lambda folder: 3000)
    assert "more space" in tribox(CT, "-o out.zarr", status=1)


@pytest.mark.parametrize(
    ("command", "module", "writer"),
    [(CT, job, "save_preview"), (CT, job, "save_record"), ("denoise noisy.npy", image_work, "save_preview")],
)
def test_a_preview_or_a_record_that_fails_is_a_warning(command, module, writer, tribox, monkeypatch):
    monkeypatch.setattr(module, writer, disk_is_full)
    assert "could not be written: No space" in tribox(command, "-o out.npy")
    assert np.isfinite(np.load("out.npy")).all()


def test_a_checkpoint_that_fails_keeps_the_earlier_one_and_the_result():
    noisy = np.load("noisy.npy")
    tb.denoise_tv(noisy, 0.1, checkpoint="saved.npz", tol=0, max_iter=10)
    before = contents()
    with files_of_at_most(1000), pytest.warns(tb.TriboxWarning, match="saved.npz, could not be written"):
        result = tb.denoise_tv(noisy, 0.1, checkpoint="saved.npz")
    assert np.array_equal(result.x, tb.denoise_tv(noisy, 0.1).x)
    assert contents() == before


def test_a_log_that_cannot_be_written_costs_nothing():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "tribox_gpu", *CT.split(), "-o", "out.npy"]
        assert subprocess.run(command, stdout=full, stderr=full).returncode == 0
    assert np.load("out.npy").shape == (3, 16, 16)


def test_a_file_that_appears_during_the_run_stays_and_the_result_is_saved_elsewhere(tribox, monkeypatch):
    monkeypatch.setattr(image_work, "report", lambda result: Path("out.npy").write_text("theirs"))
    said = tribox("denoise noisy.npy --weight 0.1 -o out.npy", status=1)
    assert Path("out.npy").read_text() == "theirs"
    assert distance(np.load(said.split()[-1]), tb.denoise_tv(np.load("noisy.npy"), 0.1).x) < 1e-3


KILLED_AT = """
import os, signal, sys
from tribox_gpu.cli import main
left = int(sys.argv[1])
def count(event, arguments):
    global left
    if event == "os.rename":
        left -= 1
        if not left:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(count)
main(sys.argv[2:])
"""


@pytest.mark.parametrize("written", range(3))
def test_a_killed_run_leaves_each_file_old_or_new_and_no_lock(written, tribox):
    names = ["out.tif", "out.tif.toml", "out.tif.png"]
    for name in names:
        Path(name).write_text("old")
    command = [sys.executable, "-c", KILLED_AT, str(written + 1), *CT.split(), "-o", "out.tif", "--force"]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert [Path(name).read_bytes() == b"old" for name in names] == [k >= written for k in range(3)]
    assert not written or tifffile.imread("out.tif").shape == (3, 16, 16)
    tribox(CT, "-o out.tif --force")


@pytest.mark.parametrize("source", ["scan.npy", "views", "scan.zarr"])
def test_an_input_that_changes_during_a_run_is_noticed(source, monkeypatch):
    write_other_inputs()
    zarr.save_array("scan.zarr", COUNTS)
    align = run.align

    def change_and_align(projections):
        np.save("scan.npy", COUNTS / 2)
        tifffile.imwrite("views/view_5.tif", COUNTS[5] / 2, photometric="minisblack")
        zarr.open_array("scan.zarr")[5] = COUNTS[5] / 2
        return align(projections)

    monkeypatch.setattr(run, "align", change_and_align)
    with pytest.raises(OSError, match="was changed while it was read"):
        tb.reconstruct_stack(source, "out.npy", **KEYWORDS)
    assert not os.path.exists("out.npy")


@pytest.mark.parametrize(
    ("name", "read"),
    [("out.tif", tifffile.imread), ("out.npy", np.load), ("out.nii", lambda n: nibabel.load(n).dataobj)],
)
def test_a_stack_to_the_name_of_a_file_is_that_file(name, read):
    tb.reconstruct_stack(COUNTS, "out.zarr", **KEYWORDS)
    tb.reconstruct_stack(COUNTS, name, **KEYWORDS)
    assert np.array_equal(read(name), zarr.open_array("out.zarr")[:])
    with pytest.raises(FileExistsError):
        tb.reconstruct_stack(COUNTS, name, **KEYWORDS)
    os.rename("out.zarr", f"old_{name}")  # as release 0.3.0 wrote it
    assert tb.reconstruct_stack(COUNTS, f"old_{name}", **KEYWORDS).skipped == [0, 1, 2]


FORKED = """
import os, numpy as np, tribox_gpu as tb
from tribox_gpu.pipeline.workers import lock_of
from tribox_gpu.backend.cpu import CpuBackend
with lock_of("cpu"), CpuBackend._blas_lock:
    if not (child := os.fork()):
        os._exit(lock_of("cpu").locked() + CpuBackend._blas_lock.locked())
print(os.waitpid(child, 0)[1])
"""


def test_a_forked_process_inherits_no_lock_as_taken():
    assert subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True).stdout == "0\n"


def test_a_program_without_a_console_can_run_a_command(tribox, monkeypatch):
    np.save("image.npy", np.eye(8))
    monkeypatch.setattr("sys.stdout", None)
    tribox("denoise image.npy -o out.npy --weight 0")
    assert np.allclose(np.load("out.npy"), np.eye(8))
