import numpy as np
import pydicom
import pytest

from tribox_gpu.io.guards import InputError
from tribox_gpu.io.images import read_image


def save(path, pixels=None, **tags):
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.MRImageStorage, pydicom.uid.generate_uid()
    file.update(tags)
    if pixels is not None:
        file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("tag", ["EchoNumbers", "TemporalPositionIdentifier", "DiffusionBValue", "InstanceNumber"])
def test_a_series_of_several_volumes_beside_an_index(tag, tmp_path, rng):
    values = rng.integers(0, 999, (3, 4, 5, 6), np.uint16)
    for name, (volume, place) in zip(rng.permutation(12), np.ndindex(3, 4), strict=True):
        tags = {"ImagePositionPatient": [0, 0, 2.5 * place], "SeriesInstanceUID": "1.2", tag: 5 * volume}
        save(tmp_path / f"I{name}", values[volume, place], **tags)
    save(tmp_path / "DIRFILE")
    (tmp_path / "notes.txt").write_text("no image")
    image = read_image(tmp_path)
    assert np.array_equal(image.values, values)
    assert (image.axes, image.slice_axis, image.affine[2, 0]) == ("TZYX", 0, 2.5)
    (tmp_path / "I3").unlink()
    with pytest.raises(InputError, match="missing or repeated"):
        read_image(tmp_path)


def test_the_spacing_at_the_detector_stands_in_for_the_patients(tmp_path):
    save(tmp_path / "x.dcm", np.ones((3, 4), np.uint16), ImagerPixelSpacing=[0.2, 0.3])
    assert np.allclose(np.linalg.norm(read_image(tmp_path / "x.dcm").affine[:3, :2], axis=0), [0.2, 0.3])


def test_frames_are_times_or_slices_as_their_pointer_says(tmp_path):
    def read(**tag):
        pointer = pydicom.tag.Tag(*tag)
        save(tmp_path / "x.dcm", np.ones((3, 4, 5), np.uint16), FrameIncrementPointer=pointer, **spacing, **tag)
        return read_image(tmp_path / "x.dcm")

    spacing = {"PixelSpacing": [0.5, 0.7]}
    cine, volume = read(FrameTime=40), read(GridFrameOffsetVector=[0, 3, 6])
    assert (cine.axes, cine.non_spatial_axes, volume.axes) == ("TYX", (0,), "")
    assert np.allclose(np.linalg.norm(cine.affine[:3, :2], axis=0), [0.5, 0.7])
    assert np.allclose(np.linalg.norm(volume.affine[:3, :3], axis=0), [3, 0.5, 0.7])
    with pytest.raises(InputError, match="3 to 6 mm apart, and not evenly"):
        read(GridFrameOffsetVector=[0, 3, 9])


def test_series_in_two_frames_of_reference_are_fused_with_a_warning(tribox, tmp_path, rng):
    for name in "ab":
        (tmp_path / name).mkdir()
        for place in range(4):
            tags = {"ImagePositionPatient": [0, 0, 2 * place], "FrameOfReferenceUID": f"1.{ord(name)}"}
            save(tmp_path / f"{name}/{place}", rng.integers(0, 99, (8, 8), np.uint16), SeriesInstanceUID="1.2", **tags)
    assert "frame of reference 1.98" in tribox("sr a b -o o.npy --register none --tol 0.1")
