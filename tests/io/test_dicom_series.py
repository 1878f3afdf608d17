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
