"""Ordinary files that need a decoder, or say more than their values."""

import sys
from pathlib import Path

import h5py
import hdf5plugin
import imagecodecs
import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
import zarr
from helpers import counts_stack, distance, write_series

import tribox_gpu as tb
from tribox_gpu.io import stored
from tribox_gpu.io.images import read_image

COUNTS, DEGREES, _ = counts_stack(3)
COUNTS = COUNTS.round().astype(np.uint16)
LINES = -np.log(COUNTS[:, 1] / 1000)
FLAT, DARK = np.full((3, 16), 1050, np.uint16), np.full((3, 16), 50, np.uint16)
GIVEN = {"beam": "parallel", "angles": "0:180", "axes": "view,row,bin"}


def lines_of(path, **settings):
    return tb.read_scan(path, **settings)[0].values


@pytest.mark.parametrize(
    ("views", "flats", "darks", "named"),
    [
        ("tomo_", "ob_", "dc_", None),
        ("flat_bone_", "flat_bone_ref", "flat_bone_dark", None),
        ("flatworm_", "ob_", "dc_", None),
        ("tomo_", "before_", "nothing_", "taken to be (flat|dark)s"),
    ],
)
def test_a_folder_is_sorted_by_series_and_content(views, flats, darks, named, tmp_path):
    for name, frames in ((views, COUNTS + 50), (flats, [FLAT] * 3), (darks, [DARK] * 2)):
        for number, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name}{number:03d}.tif", frame)
    if named:
        with pytest.warns(tb.TriboxWarning, match=named):
            lines = lines_of(tmp_path, **GIVEN)
    else:
        lines = lines_of(tmp_path, **GIVEN)
    assert np.allclose(lines, LINES, atol=1e-5)


def test_series_that_are_unclear_are_named(tmp_path):
    for number, frame in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / f"{'flat_a' if number < 16 else 'flat_b'}{number}.tif", frame)
    tifffile.imwrite(tmp_path / "flat_overview.tif", np.ones((5, 5)))
    with pytest.warns(tb.TriboxWarning) as caught:
        assert np.allclose(lines_of(tmp_path, **GIVEN), LINES, atol=1e-5)
    said = " ".join(str(warning.message) for warning in caught)
    assert "8 file(s) like flat_b16.tif are taken to be views too" in said
    assert "flat_overview.tif are taken to be not part of the scan" in said


@pytest.mark.parametrize("name", ["v.tif", "v.png", "v.jpg", "v.bmp", "planar.tif", "pages"])
def test_grey_views_that_were_saved_in_colour(name, tmp_path):
    frames = np.repeat((COUNTS / 4).round().astype(np.uint8)[..., None], 3, axis=-1)
    for number, frame in enumerate(frames):
        if name == "planar.tif":
            tifffile.imwrite(tmp_path / f"{number}{name}", np.moveaxis(frame, 2, 0), photometric="rgb")
        elif name != "pages":
            PIL.Image.fromarray(frame).save(tmp_path / f"{number}{name}", **({"quality": 100} if "jpg" in name else {}))
    if name == "pages":
        tifffile.imwrite(tmp_path := tmp_path / "all.tif", frames, photometric="rgb")
    assert np.allclose(lines_of(tmp_path, flat=250, **GIVEN), LINES, atol=0.02)


@pytest.mark.parametrize("others", [["tomo_preview"], ["tomo_iif0", "tomo_iif1"], ["look_20261221"]])
def test_other_frames_among_the_views_are_left_out_and_named(others, tmp_path):
    for name, frame in zip([*(f"tomo_{k}" for k in range(24)), *others], [*COUNTS, *COUNTS], strict=False):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    with pytest.warns(tb.TriboxWarning, match=f"like {others[0]}.tif are taken to be not part of the scan"):
        assert np.allclose(lines_of(tmp_path, flat=1000, **GIVEN), LINES, atol=1e-5)


@pytest.mark.parametrize("angles", ["0:180", "0:180:7.5"])
def test_fields_that_are_numbered_along_with_the_views(angles, tmp_path):
    for number, frame in enumerate([DARK, FLAT, *COUNTS + 50, FLAT]):
        tifffile.imwrite(tmp_path / f"tomo_{number}.tif", frame.astype(np.float32))
    with pytest.warns(tb.TriboxWarning, match="left out: tomo_0.tif, tomo_1.tif, tomo_26.tif"):
        assert np.allclose(lines_of(tmp_path, flat=1050, dark=50, **GIVEN | {"angles": angles}), LINES, atol=1e-5)


def write_nxtomo(path):
    """With two alignment frames, and optics that magnify ten times."""
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry")
        entry["instrument/detector/data"] = np.concatenate([[FLAT - 50], COUNTS, COUNTS[[12, 0]]])
        entry["instrument/detector/image_key"] = [1] + [0] * 26
        entry["instrument/detector/image_key_control"] = [1] + [0] * 24 + [-1, -1]
        entry["sample/rotation_angle"] = entry["other/theta_value"] = [0, *DEGREES, 90, 0]
        for group, size in (("instrument/detector", 6.5), ("sample", 0.65)):
            for axis, factor in (("x", 1), ("y", 2)):
                entry[f"{group}/{axis}_pixel_size"] = factor * size
                entry[f"{group}/{axis}_pixel_size"].attrs["units"] = "\u00b5m"


def test_nxtomo_sample_pixels_alignment_frames_and_named_angles(tribox):
    write_nxtomo("scan.nx")
    assert np.allclose(lines_of("scan.nx"), LINES, atol=1e-5)
    tribox("ct scan.nx -o o.nii --fbp")
    assert nibabel.load("o.nii").header.get_zooms() == pytest.approx((1.3e-3, 0.65e-3, 0.65e-3))
    old = tb.read_scan("scan.nx", compatibility_version=1)[1]
    assert (old.angles.size, old.bin_width) == (26, pytest.approx(6.5e-3))
    with h5py.File("scan.nx", "a") as file:
        del file["entry/sample/rotation_angle"]
    assert np.allclose(np.rad2deg(tb.read_scan("scan.nx", angles="/entry/other/theta_value")[1].angles), DEGREES)


def test_data_exchange_without_theta_and_with_the_flats_own_axes(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = COUNTS.swapaxes(0, 1), [FLAT - 50] * 2
        file["exchange/data"].attrs["axes"], file["exchange/data_white"].attrs["axes"] = "y:theta:x", "theta_white:y:x"
    data, geometry = tb.read_scan(path)
    assert np.allclose(data.values, LINES, atol=1e-5)
    assert np.allclose(np.rad2deg(geometry.angles), DEGREES)


@pytest.mark.parametrize("codec", [hdf5plugin.Blosc, hdf5plugin.Bitshuffle, hdf5plugin.Zstd])
def test_compressed_hdf5(codec, tribox, monkeypatch):
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=COUNTS, **codec())
    h5py.h5z.unregister_filter(codec.filter_id)
    try:
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "hdf5plugin", None)
            assert 'pip install ".[io]"' in tribox("ct scan.h5 -o o.npy", status=1)
    finally:
        hdf5plugin.register()
    assert np.allclose(lines_of("scan.h5"), LINES, atol=1e-5)


def test_lzw_tiff_and_zarr(tribox, monkeypatch):
    PIL.Image.fromarray(COUNTS[:, 1]).save("scan.tif", compression="tiff_lzw")
    zarr.create_array("array.zarr", data=COUNTS)
    group = zarr.open_group("group.zarr", zarr_format=2)
    group["exchange/data"], group["exchange/theta"] = COUNTS, DEGREES
    for path, settings in (("scan.tif", GIVEN | {"axes": "view,bin"}), ("array.zarr", GIVEN), ("group.zarr", {})):
        assert np.allclose(lines_of(path, **settings), LINES, atol=1e-5)
    tribox("ct group.zarr -o volume.zarr --fbp --bin-width 0.5")
    tribox("denoise volume.zarr -o volume.nii --weight 0")
    assert nibabel.load("volume.nii").header.get_zooms() == (0.5, 0.5, 0.5)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    assert 'pip install ".[io]"' in tribox("denoise scan.tif -o o.npy", status=1)


@pytest.mark.parametrize("kind", ["virtual", "link", "flat"])
def test_a_missing_source_is_named(kind, tribox):
    with h5py.File("part.h5", "w") as file:
        file["d"], file["flat"] = COUNTS, FLAT - 50
    with h5py.File("scan.h5", "w") as file:
        if kind == "virtual":
            layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
            layout[:] = h5py.VirtualSource("part.h5", "d", COUNTS.shape)
            file.create_virtual_dataset("exchange/data", layout)
        elif kind == "link":
            file["exchange/data"] = h5py.ExternalLink("part.h5", "d")
        else:
            file["exchange/data"], file["exchange/data_white"] = COUNTS, h5py.ExternalLink("part.h5", "flat")
    assert lines_of("scan.h5", offset=0, rows=0).shape == LINES.shape
    Path("part.h5").unlink()
    assert "part.h5" in tribox("ct scan.h5 -o o.npy", status=1)


def test_frames_that_are_compressed_whole_are_decoded_once(tmp_path, monkeypatch):
    counts, read, frames = counts_stack(64)[0], stored.StoredArray.read, []
    for name, options in (("frames", {"chunks": (1, 64, 16), "compression": "gzip"}), ("plain", {})):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file.create_dataset("exchange/data", data=counts, **options)
    tb.reconstruct_stack(tmp_path / "plain.h5", tmp_path / "plain.zarr", fbp=True, rows="60:2:-3")
    monkeypatch.setattr(
        stored.StoredArray, "read", lambda a, index: frames.append(len(range(24)[index[0]])) or read(a, index)
    )
    tb.reconstruct_stack(tmp_path / "frames.h5", tmp_path / "frames.zarr", fbp=True, rows="60:2:-3")
    assert sum(frames) <= 2 * 24  # once more for one row, to tell counts from integrals
    assert np.array_equal(zarr.open_array(tmp_path / "frames.zarr")[:], zarr.open_array(tmp_path / "plain.zarr")[:])


def test_a_hyperstacks_channels_are_kept_apart(tribox, rng):
    values = rng.random((5, 2, 8, 9), np.float32) + np.float32([0, 100])[:, None, None]
    tifffile.imwrite("in.tif", values, imagej=True, metadata={"axes": "ZCYX"})
    tribox("denoise in.tif -o o.tif --weight 0.3")
    with tifffile.TiffFile("o.tif") as file:
        assert file.series[0].axes == "ZCYX"
        assert np.array_equal(file.asarray()[:, 1], tb.denoise_tv(values[:, 1], 0.3).x)
    tribox("sr in.tif -o o.nii --factor 2,1,1 --tol 0 --max-iter 3")
    assert nibabel.load("o.nii").get_fdata().mean(axis=(0, 1, 2)) == pytest.approx([0.5, 100.5], abs=0.1)


@pytest.mark.parametrize(
    ("unit", "zoom", "written"), [("micron", 4, "micron"), ("nm", 0.004, "micron"), ("cm", 40, "mm")]
)
def test_imagejs_calibration_and_units(unit, zoom, written, tribox):
    notes = {"unit": unit, "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("in.tif", np.full((4, 5), 32468, "u2"), imagej=True, resolution=(0.25, 0.25), metadata=notes)
    tribox("denoise in.tif -o o.nii")
    file = nibabel.load("o.nii")
    assert np.allclose(file.get_fdata(), -300)
    assert (file.header.get_zooms()[0], file.header.get_xyzt_units()[0]) == (pytest.approx(zoom), written)


@pytest.mark.parametrize("command", ["denoise --weight 5", "sr --factor 1,1,2 --tv-weight 1"])
def test_nifti_pairs_with_a_nan_background(command, tribox, rng):
    volume = np.full((8, 9, 6), np.nan, np.float32)
    volume[2:6, 2:7, 1:5] = 100 + rng.standard_normal((4, 5, 4))
    nibabel.save(nibabel.Nifti1Pair(volume, np.diag([2, 2, 3, 1])), "in.hdr")
    assert "352 of 432 values are NaN" in tribox(command, "in.hdr -o o.nii")
    result = nibabel.load("o.nii").get_fdata()
    assert np.array_equal(np.isnan(result[..., :: result.shape[2] // 6]), np.isnan(volume))
    assert np.nanmax(np.abs(result - 100)) < 1.5  # so the background did not darken the rim


@pytest.mark.parametrize("syntax", ["JPEGLSLossless", "JPEGLosslessSV1", "JPEG2000Lossless"])
def test_compressed_dicom(syntax, tribox, monkeypatch, rng):
    values = rng.integers(0, 4000, (32, 40), np.uint16)
    encoded = {
        "JPEGLSLossless": imagecodecs.jpegls_encode,
        "JPEGLosslessSV1": lambda a: imagecodecs.jpeg8_encode(a, lossless=True, predictor=1, bitspersample=16),
        "JPEG2000Lossless": lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k", reversible=True),
    }[syntax](values)
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.MRImageStorage
    file.set_pixel_data(values, "MONOCHROME2", 16)
    file.PixelData, file.file_meta.TransferSyntaxUID = (
        pydicom.encaps.encapsulate([bytes(encoded)]),
        getattr(pydicom.uid, syntax),
    )
    file["PixelData"].VR, file["PixelData"].is_undefined_length = "OB", True
    file.save_as("in.dcm", enforce_file_format=True)
    assert distance(read_image(Path("in.dcm")).values, values) == 0
    monkeypatch.setattr(pydicom.pixels.get_decoder(file.file_meta.TransferSyntaxUID), "_available", {})
    assert 'pip install ".[io]"' in tribox("denoise in.dcm -o o.npy", status=1)


@pytest.mark.parametrize(
    ("tag", "value", "message"),
    [
        ("ImageType", ["ORIGINAL", "PRIMARY", "MOSAIC"], "mosaic"),
        ("PhotometricInterpretation", "PALETTE COLOR", "palette colour"),
        ("ImageOrientationPatient", [0, 0, 1, 0, 1, 0], "differ in orientation"),
        ("PixelSpacing", [0.5, 0.3], "differ in pixel spacing"),
    ],
)
def test_dicom_that_is_no_one_grey_stack_is_refused_by_name(tag, value, message, tribox):
    write_series("series", [0, 2, 4])
    file = pydicom.dcmread(path := "series/1.2.3-1")
    setattr(file, tag, value)
    file.save_as(path)
    assert message in tribox("denoise series -o o.nii", status=1)
