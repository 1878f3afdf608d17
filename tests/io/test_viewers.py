"""Zarr outputs, as viewers read them."""

import shutil

import numpy as np
import pytest
import zarr
from helpers import counts_stack
from ome_zarr_models.v04 import Image

import tribox_gpu as tb
from tribox_gpu.io import ome
from tribox_gpu.io.images import read_image

COUNTS, DEGREES, _ = counts_stack(5, 18)
FLAGS = {"beam": "parallel", "angles": DEGREES, "flat": 1000, "offset": 0, "fbp": True, "bin_width": 0.5, "unit": "um"}


def test_ome_zarr_is_valid_has_coarser_levels_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(ome, "_COARSEST", 5)
    tb.reconstruct_stack(COUNTS, path := tmp_path / "v.ome.zarr", row_height=1.0, **FLAGS)
    tb.reconstruct_stack(COUNTS, tmp_path / "v.zarr", row_height=1.0, **FLAGS)
    plain = zarr.open_array(tmp_path / "v.zarr")

    (path / "0/3/0/0").unlink()
    shutil.rmtree(path / "1/3")
    assert tb.reconstruct_stack(COUNTS, path, row_height=1.0, **FLAGS).computed == [3]
    group = zarr.open_group(path, mode="r")
    (image,) = Image.from_zarr(group).attributes.multiscales
    assert [(axis.name, axis.unit) for axis in image.axes] == [(name, "micrometer") for name in "zyx"]
    assert [level.coordinateTransformations[0].scale for level in image.datasets] == [
        [1, 0.5, 0.5],
        [1, 1, 1],
        [2, 2, 2],
    ]
    assert image.datasets[2].coordinateTransformations[1].translation == [0.5, 0.75, 0.75]
    assert np.array_equal(group["0"], plain)
    assert np.allclose(group["1"], plain[:].reshape(5, 9, 2, 9, 2).mean(axis=(2, 4)), atol=1e-7)
    assert group["2"][2, 4, 1] == pytest.approx(plain[4, 16:, 4:8].mean(), abs=1e-7)
    again = read_image(path)
    assert (np.diag(again.affine).tolist(), again.unit) == ([1, 0.5, 0.5, 1], "um")

    tb.reconstruct_stack(COUNTS, path, force=True, **FLAGS | {"shape": 4, "repair": False})
    assert len(Image.from_zarr(zarr.open_group(path, mode="r")).attributes.multiscales[0].datasets) == 1
    assert not (path / "1").exists()


@pytest.mark.parametrize(("unit", "name"), [("um", "micrometer"), ("mm", "millimeter")])
def test_both_kinds_of_store_spell_units_as_viewers_do(tmp_path, unit, name):
    for store in ("v.zarr", "v.ome.zarr"):
        tb.reconstruct_stack(COUNTS, tmp_path / store, **FLAGS | {"unit": unit})
    plain = zarr.open_array(tmp_path / "v.zarr")
    assert (plain.metadata.dimension_names, plain.attrs["dimension_units"]) == (("z", "y", "x"), [f"0.5 {name}"] * 3)
    assert zarr.open_group(tmp_path / "v.ome.zarr").attrs["multiscales"][0]["axes"][0]["unit"] == name


def test_one_array_under_such_a_name_stays_one_array(tmp_path):
    tb.reconstruct_stack(COUNTS, tmp_path / "v.zarr", **FLAGS)
    path = (tmp_path / "v.zarr").rename(tmp_path / "v.ome.zarr")
    (path / "c/2/0/0").unlink()
    assert tb.reconstruct_stack(COUNTS, path, **FLAGS).computed == [2]
    assert np.isfinite(zarr.open_array(path)[:]).all()
