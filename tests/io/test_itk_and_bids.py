"""NRRD and MetaImage, against headers that are written out here from the formats' definitions; and BIDS sidecars."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tribox_gpu.io.images import Image, read_image, write_image

VALUES = np.arange(24, dtype="<i2").reshape(2, 3, 4)
RAS = [[0, 2, 0, -10], [-1, 0, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1]]
NRRD = "NRRD0004\ntype: short\ndimension: 3\nsizes: 2 3 4\nendian: little\nencoding: raw\nkinds: domain domain domain\n"
HEADERS = {
    "lps.nrrd": NRRD + "space: left-posterior-superior\nspace directions: (0,1,0) (-2,0,0) (0,0,3)\n"
    "space origin: (10,20,30)\n\n",
    "ras.nrrd": NRRD + "space: right-anterior-superior\nspace directions: (0,-1,0) (2,0,0) (0,0,3)\n"
    "space origin: (-10,-20,30)\n\n",
    "lps.mha": "ObjectType = Image\nNDims = 3\nTransformMatrix = 0 1 0 -1 0 0 0 0 1\nOffset = 10 20 30\n"
    "ElementSpacing = 1 2 3\nDimSize = 2 3 4\nElementType = MET_SHORT\nElementDataFile = LOCAL\n",
}


@pytest.mark.parametrize("name", HEADERS)
def test_a_file_keeps_its_place_in_space(name, tribox):
    Path(name).write_bytes(HEADERS[name].encode() + VALUES.tobytes("F"))
    tribox(f"denoise {name} -o out.nii --weight 0")
    assert np.array_equal(nibabel.load("out.nii").get_fdata(), VALUES)
    assert np.allclose(nibabel.load("out.nii").affine, RAS)


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "Größe 1.NRRD"])
@pytest.mark.parametrize("axes", ["", "ZYXT", "ZYXC"])
def test_what_is_written_is_read_back(name, axes, tmp_path, rng):
    affine = nibabel.affines.from_matvec(Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix() * [-1, 1.5, 3], [1, -2, 5])
    values = rng.random((3, 4, 5, 2)[: len(axes) or 3], np.float32)
    write_image(tmp_path / name, Image(values, affine, axes=axes))
    image = read_image(tmp_path / name)
    assert (image.axes, image.values.tolist()) == (axes, values.tolist())
    assert np.allclose(image.affine, affine)
    assert len(list(tmp_path.iterdir())) == 1 + name.endswith(("nhdr", "mhd"))


def test_a_slice_keeps_its_size_and_its_place(tmp_path):
    for affine in (np.diag([2.0, 3, 1, 1]), np.array([[0, 0, 1, 4], [2, 0, 0, 5], [0, 3, 0, 6], [0, 0, 0, 1.0]])):
        write_image(tmp_path / "a.nrrd", Image(VALUES[0], affine))
        image = read_image(tmp_path / "a.nrrd")
        assert np.array_equal(image.values.squeeze(), VALUES[0])
        assert np.allclose(image.affine, affine)


@pytest.mark.parametrize("name", ["lps.nrrd", "lps.mha"])
def test_damaged_files_are_refused_by_name(name, tribox):
    whole = HEADERS[name].encode() + VALUES.tobytes()
    for content in (whole[:30], whole[:-10], b"something else" * 50):
        Path(name).write_bytes(content)
        assert f"cannot read {name}" in tribox(f"sr {name} -o out.npy", status=1)
    Path(name).write_bytes(whole.replace(b"2 3 4", b"20000 30000 400"))
    assert "over the limit" in tribox(f"sr {name} -o out.npy", status=1)


def test_the_data_file_of_a_header_is_not_replaced_unasked(tribox):
    np.save("in.npy", VALUES)
    Path("out.raw").write_text("mine")
    assert "out.raw exists" in tribox("sr in.npy -o out.mhd", status=1)


@pytest.mark.parametrize(
    ("sidecars", "expected"),
    [
        ({"T2w.json": 6}, 6),
        ({"T2w.json": 6, "acq-ax_T2w.json": 5}, 5),
        ({"T2w.json": 6, "sub-01/sub-01_T2w.json": 4, "sub-01/anat/sub-01_acq-ax_T2w.json": None}, 4),
        ({"T1w.json": 6, "acq-cor_T2w.json": 5, "../T2w.json": 7}, None),
    ],
)
def test_the_slice_thickness_is_inherited_as_bids_says(sidecars, expected, tmp_path):
    scan = tmp_path / "study/sub-01/anat/sub-01_acq-ax_T2w.nii.gz"
    scan.parent.mkdir(parents=True)
    nibabel.save(nibabel.Nifti1Image(VALUES, np.eye(4)), scan)
    for name, thickness in sidecars.items():
        (tmp_path / "study" / name).write_text(json.dumps({"SliceThickness": thickness} if thickness else {}))
    assert read_image(scan).thickness is None
    (tmp_path / "study/dataset_description.json").write_text("{}")
    assert read_image(scan).thickness == expected
