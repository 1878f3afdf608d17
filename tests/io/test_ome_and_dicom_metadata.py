"""OME-TIFF, OME-Zarr and DICOM files, as their metadata describe them."""

import json
import os
import shutil
import uuid
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr

import tribox_gpu as tb
from tribox_gpu.io.containers import open_arrays
from tribox_gpu.io.guards import InputError
from tribox_gpu.io.images import affine_in_millimetres, read_image, write_image

VOLUME = np.arange(5 * 6 * 7, dtype="u1").reshape(5, 6, 7)
GREY = {"photometric": "minisblack"}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name):
    return read_image(Path(name))


@pytest.mark.parametrize(
    ("units", "millimetres"),
    [
        ({}, [2e-3, 5e-4, 2.5e-4]),
        ({"PhysicalSizeZUnit": "mm", "PhysicalSizeXUnit": "nm"}, [2, 5e-4, 2.5e-7]),
        ({f"PhysicalSize{axis}Unit": "\u00c5" for axis in "XYZ"}, [2e-7, 5e-8, 2.5e-8]),
    ],
)
def test_an_ome_tiff_has_its_voxel_size_in_any_unit(units, millimetres):
    sizes = {"PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25}
    tifffile.imwrite("a.ome.tif", VOLUME, metadata={"axes": "ZYX", **sizes, **units}, **GREY)
    assert np.diag(affine_in_millimetres(read("a.ome.tif")))[:3] == pytest.approx(millimetres)


@pytest.mark.parametrize("axes", ["TCZYX", "CTZYX", "ZCTYX", "TZCYX"])
def test_an_ome_tiff_in_any_order_gives_one_nifti(axes, rng):
    series = rng.integers(0, 99, (3, 2, 5, 6, 7), "u1")
    tifffile.imwrite("a.ome.tif", np.einsum(f"TCZYX->{axes}", series), metadata={"axes": axes}, **GREY)
    write_image(Path("a.nii"), read("a.ome.tif"))
    assert np.array_equal(nibabel.load("a.nii").dataobj, np.einsum("TCZYX->ZYXTC", series))


def test_the_images_of_one_ome_tiff_are_kept_apart():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for level in (0, 1):
            file.write(VOLUME + level, metadata={"axes": "ZYX"}, **GREY)
    with pytest.raises(InputError, match=r"holds 2: image0 \(5, 6, 7\), image1"):
        read("a.ome.tif")
    with open_arrays(Path("a.ome.tif")) as arrays:
        assert np.array_equal(arrays["image1"].read(), VOLUME + 1)


def write_set(planes, channels, compression):
    """A file for each plane. Their names do not tell their order."""
    os.mkdir("set")
    names = [f"plane_{number}.ome.tif" for number in np.random.default_rng(0).permutation(len(planes))]
    ids = [uuid.UUID(int=k + 1).urn for k in range(len(planes))]
    depth = len(planes) // channels
    entries = "".join(
        f'<TiffData FirstC="{k // depth}" FirstZ="{k % depth}" PlaneCount="1"><UUID FileName="{name}">{ids[k]}</UUID>'
        "</TiffData>"
        for k, name in enumerate(names)
    )
    for plane, name, own in zip(planes, names, ids, strict=True):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{own}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="7" SizeY="6" '
            f'SizeZ="{depth}" SizeC="{channels}" SizeT="1" PhysicalSizeX="0.5">{entries}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"set/{name}", plane, description=xml, metadata=None, compression=compression)
    return [f"set/{name}" for name in names]


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("channels", [1, 2])
def test_a_set_of_ome_files_is_one_image_unless_one_is_missing(channels, compression):
    names = write_set(VOLUME[:4], channels, compression)
    for name in ("set", names[2]):
        image = read(name)
        assert np.array_equal(image.values, VOLUME[:4].reshape(channels, -1, 6, 7).squeeze())
        assert (image.axes, image.affine[2, 2], image.unit) == ("CZYX" if channels == 2 else "", 0.5, "um")
    os.remove(names[1])
    for name in ("set", names[2]):
        with pytest.raises(InputError, match=r"1 of the 4 planes .* are missing"):
            read(name)


@pytest.mark.parametrize("place", [0, 5])
@pytest.mark.parametrize("metadata", [None, {}])
def test_a_thumbnail_is_skipped(place, metadata):
    for is_marked in (True, False):
        pages = [(page, 0) for page in VOLUME]
        pages.insert(place, (VOLUME[0, :2, :3], int(is_marked)))
        with tifffile.TiffWriter(f"{is_marked}.tif") as file:
            for page, kind in pages:
                file.write(page, subfiletype=kind, metadata=metadata)
    assert np.array_equal(read("True.tif").values, VOLUME)
    with pytest.warns(tb.TriboxWarning, match="taken for a thumbnail"):
        assert np.array_equal(read("False.tif").values, VOLUME)


def test_the_files_in_a_folder_may_have_thumbnails():
    os.mkdir("slices")
    for number, page in enumerate(VOLUME):
        with tifffile.TiffWriter(f"slices/{number}.tif") as file:
            file.write(page[:2, :3], subfiletype=1)
            file.write(page)
    assert np.array_equal(read("slices").values, VOLUME)


def write_ome_zarr(group, unit="micrometer", steps=()):
    group.create_array("0", data=VOLUME)
    group.create_array("1", data=VOLUME[::2, ::2, ::2].copy())
    scale = {"type": "scale", "scale": [2, 0.5, 0.25]}
    datasets = [{"path": "0", "coordinateTransformations": [scale, *steps[:1]]}, {"path": "1"}]
    axes = [{"name": name, "type": "space", "unit": unit} for name in "zyx"]
    image = {"version": "0.4", "axes": axes, "datasets": datasets, "coordinateTransformations": list(steps[1:])}
    group.attrs["multiscales"] = [image]


@pytest.mark.parametrize(("unit", "millimetres"), [("angstrom", 1e-7), ("centimeter", 10), ("foot", 304.8)])
def test_an_ome_zarr_has_its_unit_and_its_place(unit, millimetres):
    steps = [{"type": "translation", "translation": [1, 2, 3]}, {"type": "scale", "scale": [10, 1, 1]}]
    write_ome_zarr(zarr.open_group("a.zarr", mode="w", zarr_format=2), unit, steps)
    expected = [[20, 0, 0, 10], [0, 0.5, 0, 2], [0, 0, 0.25, 3]]
    assert affine_in_millimetres(read("a.zarr"))[:3] == pytest.approx(millimetres * np.array(expected))


@pytest.mark.parametrize("version", [2, 3])
def test_an_ome_zarr_is_found_under_a_group_and_in_an_archive(version):
    root = zarr.open_group("a.zarr", mode="w", zarr_format=version)
    root.create_group("OME")
    write_ome_zarr(root.create_group("0"))
    shutil.make_archive("flat", "zip", "a.zarr")
    shutil.make_archive("nested", "zip", ".", "a.zarr")
    for name in ("a.zarr", "flat.zip", "nested.zip"):
        image = read(name)
        assert np.array_equal(image.values, VOLUME)
        assert np.diag(image.affine).tolist() == [2, 0.5, 0.25, 1]
    write_ome_zarr(root.create_group("1"))
    with pytest.raises(InputError, match="holds 2"):
        read("a.zarr")


def test_one_byte_may_have_a_byte_order():
    write_ome_zarr(zarr.open_group("a.zarr", mode="w", zarr_format=2))
    header = Path("a.zarr/0/.zarray")
    header.write_text(json.dumps(json.loads(header.read_text()) | {"dtype": ">u1"}))
    for name in ("a.zarr", "a.zarr/0"):
        assert np.array_equal(read(name).values, VOLUME)


def dicom(pixels, **tags):
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    file.SOPClassUID = pydicom.uid.CTImageStorage
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.update(tags)
    return file


def test_a_grid_of_slices_and_a_gated_study_are_refused_by_name():
    dicom(np.ones((4, 4), "u2"), ImageType=["ORIGINAL", "VFRAME"]).save_as("a.dcm", enforce_file_format=True)
    with pytest.raises(InputError, match="grid of slices"):
        read("a.dcm")
    gated = dicom(np.ones((4, 4, 4), "u2"), SliceVector=[1, 2, 1, 2], NumberOfSlices=2)
    gated.save_as("a.dcm", enforce_file_format=True)
    with pytest.raises(InputError, match="several volumes"):
        read("a.dcm")


def test_a_volume_of_nuclear_medicine_lies_where_its_detector_says():
    detector = pydicom.Dataset()
    detector.ImagePositionPatient = [10, 20, 30]
    detector.ImageOrientationPatient = [1, 0, 0, 0, 0, -1]
    tags = {"DetectorInformationSequence": [detector], "PixelSpacing": [2, 3], "SpacingBetweenSlices": -4}
    tags |= {"FrameIncrementPointer": 0x00540080, "SliceVector": [1, 2, 3, 4, 5], "NumberOfSlices": 5}
    dicom(VOLUME.astype("u2"), **tags).save_as("a.dcm", enforce_file_format=True)
    assert read("a.dcm").affine[:3].tolist() == [[0, 0, -3, -10], [4, 0, 0, -20], [0, -2, 0, 30]]


@pytest.mark.parametrize("is_implicit", [True, False])
def test_dicom_without_a_preamble_is_read(is_implicit):
    file = dicom(VOLUME[0].astype("u2"))
    del file.file_meta
    file.save_as("IM0001", implicit_vr=is_implicit, little_endian=True)
    assert np.array_equal(read("IM0001").values, VOLUME[0])


@pytest.mark.parametrize(("kind", "stated"), [("SS", -2000), ("US", 2**16 - 2000)])
def test_padding_is_missing_data(kind, stated):
    pixels = VOLUME[0].astype("i2")
    pixels[:2, :2] = -2000
    file = dicom(pixels, RescaleSlope=1, RescaleIntercept=-1024)
    file.add_new("PixelPaddingValue", kind, stated)
    file.save_as("a.dcm", enforce_file_format=True)
    with pytest.warns(tb.TriboxWarning, match="4 pixels .* PixelPaddingValue"):
        assert np.array_equal(read("a.dcm").values, np.where(pixels < 0, np.nan, pixels - 1024), equal_nan=True)
