"""A folder of TIFF files, read in bands."""

import numpy as np
import pytest
import tifffile

from tribox_gpu.io.guards import InputError
from tribox_gpu.io.image_folder import open_image_folder

VIEWS = np.random.default_rng(0).integers(0, 60000, (3, 32, 16)).astype(np.uint16)


def folder_of(path, **options):
    for k, view in enumerate(VIEWS):
        tifffile.imwrite(path / f"view_{k}.tif", view, **options)
    return open_image_folder(path)["data"]


@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"rowsperstrip": 5}, {"tile": (16, 16)}, {"compression": "zlib"}]
)
def test_every_part_is_what_was_written(options, tmp_path):
    stored = folder_of(tmp_path, **options)
    for index in (np.s_[:, :4], np.s_[:, 4:9], np.s_[1:, 30:], np.s_[:, 9:2:-2], np.s_[:, 3:8, 2:5], np.s_[:, :]):
        assert np.array_equal(stored.read(index), VIEWS[index])


def test_a_plain_file_is_parsed_once_and_a_short_one_is_named(tmp_path, monkeypatch):
    stored = folder_of(tmp_path)
    stored.read(np.s_[:, :4])
    monkeypatch.setattr(tifffile, "TiffFile", None)
    assert np.array_equal(stored.read(np.s_[:, 4:]), VIEWS[:, 4:])
    short = tmp_path / "view_1.tif"
    short.write_bytes(short.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"view_1\.tif.*truncated"):
        stored.read(np.s_[:, 4:])
