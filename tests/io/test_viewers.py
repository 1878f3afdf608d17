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
from tribox_gpu.pipeline import job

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


@pytest.mark.parametrize("seed", range(4))
def test_levels_are_block_means_whatever_slices_come_in_whatever_order(seed, monkeypatch):
    monkeypatch.setattr(ome, "_COARSEST", 3)
    rng = np.random.default_rng(seed)
    volume = rng.random(rng.integers(5, 12, 3), np.float32)
    volume[rng.integers(len(volume))] = np.nan
    group = zarr.open_group(zarr_format=2)
    ome.new_level(group, 0, volume.shape)[:] = volume
    pyramid = ome.Pyramid(group, [1, 1, 1], "mm")
    for index in rng.permutation(len(volume))[2:].tolist():
        pyramid.add(index, volume[index])
    assert len(group.attrs["multiscales"][0]["datasets"]) == 1
    pyramid.finish()
    for level in group.attrs["multiscales"][0]["datasets"][1:]:
        finer, volume = np.ma.masked_invalid(volume), group[level["path"]][:]
        for z, y, x in np.ndindex(volume.shape):
            mean = finer[2 * z : 2 * z + 2, 2 * y : 2 * y + 2, 2 * x : 2 * x + 2].mean()
            assert volume[z, y, x] == pytest.approx(np.ma.filled(mean, np.nan), rel=1e-6, nan_ok=True)
    assert max(volume.shape) <= 3


def test_a_new_volume_is_not_read_back_for_its_levels_or_preview(tribox, monkeypatch):
    monkeypatch.setattr(ome, "_COARSEST", 5)
    np.save("scan.npy", COUNTS)
    read, getitem = [], zarr.Array.__getitem__
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda self, index: read.append(index) or getitem(self, index))
    command = "ct scan.npy -o v.ome.zarr --beam parallel --angles 0:180:7.5 --across-slices --weight 0.02 --slabs 2"
    previews = []
    monkeypatch.setattr(job, "save_preview", lambda path, panels: previews.append(panels))
    tribox(command)
    assert read == [2]
    assert "5 already done" in tribox(command)
    volume = zarr.open_group("v.ome.zarr")["0"][:]
    for panels in previews:
        for panel, plane in zip(panels[:3], (volume[2], volume[:, 9], volume[:, :, 9]), strict=True):
            assert np.array_equal(panel.values, plane)


def ome_store(path, values, axes, scale=None, outer=None):
    group, dataset = zarr.open_group(path, mode="w", zarr_format=2), {"path": "0"}
    group.create_array("0", data=values)
    image = {"axes": axes, "datasets": [dataset]}
    for holder, own in ((dataset, scale), (image, outer)):
        if own:
            holder["coordinateTransformations"] = [{"type": "scale", "scale": own}]
    group.attrs["multiscales"] = [image]
    return read_image(path)


@pytest.mark.parametrize(
    ("names", "shape", "kept", "letters"),
    [
        ("cyx", (3, 4, 5), (3, 4, 5), "CYX"),
        ("tczyx", (1, 1, 3, 4, 5), (3, 4, 5), ""),
        ("tczyx", (2, 1, 3, 4, 5), (2, 3, 4, 5), "TZYX"),
        ("czyx", (2, 3, 4, 5), (2, 3, 4, 5), "CZYX"),
        ("yx", (4, 5), (4, 5), ""),
    ],
)
def test_ome_axes_go_by_their_types(names, shape, kept, letters, tmp_path):
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}, "z": {"type": "space", "unit": "micrometer"}}
    axes = [{"name": name} | kinds.get(name, {"type": "space", "unit": "nanometer"}) for name in names]
    image = ome_store(tmp_path / "a.zarr", np.ones(shape), axes, [2] * len(names), [1] * (len(names) - 1) + [0.25])
    assert (image.values.shape, image.axes, image.unit) == (kept, letters, "nm")
    assert np.diag(image.affine) == pytest.approx([2000, 2, 0.5, 1] if "z" in names else [2, 0.5, 1, 1])
    earlier = ome_store(tmp_path / "b.zarr", np.ones(shape), list(names))  # as in version 0.3
    assert (earlier.values.shape, earlier.axes, earlier.affine) == (kept, letters, None)
