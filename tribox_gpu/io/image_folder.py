"""A folder of TIFF or PNG files with an image each. Their names and content sort them into views, flats and darks."""

import os
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from ..backend import Shape
from ..errors import warn
from .guards import InputError, files_in, reading, require_within_limit, suffix
from .stored import Index, Stored
from .tiff import TIFF, calibrated, page_chunks, page_part

_NUMBER = r"\d+(?:\.\d+)?"
_PLAIN_NAMES = "(?<![a-z])(flat|white|dark)"
_OTHER_NAMES = {"flat": "ob|ref|refs|reference|ff|gain|bright|open|openbeam|io|i0", "dark": "dc|df|di|dk|black"}
Series = dict[str, list[Path]]


class _TiffImage:
    """A file whose tags are parsed once, if its pixels are stored plainly. A scan is read in many bands of rows."""

    def __init__(self, path: Path, shape: Shape) -> None:
        self._path, self._shape = path, shape
        self._plain: tuple[int, np.dtype] | None = None  # where the pixels start, and their type

    def _rows(self, rows: range, start: int, dtype: np.dtype) -> np.ndarray:
        values = np.empty((len(rows), *self._shape[1:]), dtype)
        with self._path.open("rb") as file:
            file.seek(start + rows.start * values.strides[0])
            if file.readinto(values.data) < values.nbytes:
                raise InputError(f"cannot read {self._path} as TIFF; it is truncated")
        return values

    def part(self, index: Index) -> np.ndarray:
        import tifffile

        rows = range(self._shape[0])[index[0]]
        are_whole_rows = rows.step == 1 and index[1:] == (slice(None),)
        if not (self._plain and are_whole_rows):
            with reading(self._path, "TIFF"), tifffile.TiffFile(self._path) as file:
                page = file.pages.first
                if page.shape != self._shape:
                    raise InputError(
                        f"{self._path} has shape {page.shape}, but the first image in its folder has {self._shape}"
                    )
                if not (page.is_memmappable and are_whole_rows):
                    return page_part(self._path, page, index)
                dtype = np.dtype(page.dtype).newbyteorder(file.byteorder)
                if page.dataoffsets[0] + page.size * dtype.itemsize > file.filehandle.size:
                    raise InputError(f"cannot read {self._path} as TIFF; it is truncated")
            self._plain = (page.dataoffsets[0], dtype)  # only now is the file known to be sound
        return self._rows(rows, *self._plain)


def _places(paths: list[Path]) -> list[int] | None:
    """Where each file stands in its numbering, if that has gaps."""
    numbers = [re.findall(_NUMBER, path.stem)[-1:] for path in paths]
    if len(paths) < 3 or not all(found and found[0].isdecimal() for found in numbers):
        return None
    steps = np.diff([int(found[0]) for found in numbers])
    step = steps.min()
    if step <= 0 or (steps % step).any() or not 0 < np.mean(steps > step) < 0.25:
        return None  # no gaps, or so many that the numbers are something else, such as angles
    return [0, *np.cumsum(steps // step).tolist()]


def _png(path: Path, expected: Shape | None = None) -> np.ndarray:
    from PIL import Image

    with reading(path, "PNG"), Image.open(path) as picture:
        shape = (picture.height, picture.width)
        if expected not in (None, shape):
            raise InputError(f"{path} has shape {shape}, but the first image in its folder has {expected}")
        require_within_limit(shape, 4, path)
        values = np.asarray(picture.convert("RGB") if picture.mode in ("P", "LA", "RGBA") else picture)
    if values.ndim == 3 and (values != values[..., :1]).any():
        raise InputError(f"{path} is a colour picture, not a scan")
    return values[..., 0] if values.ndim == 3 else values


def _png_stack(paths: list[Path]) -> Stored:
    first = _png(paths[0])

    def fetch(index: Index) -> np.ndarray:
        return np.stack([_png(path, first.shape)[index[1:]].copy() for path in paths[index[0]]])

    attributes = {"places": _places(paths)}
    shape, chunks = (len(paths), *first.shape), (1, *first.shape)
    return Stored(str(paths[0].parent), shape, first.dtype, fetch, attributes, chunks, nullcontext())


def image_stack(paths: list[Path], plainly: bool) -> Stored:
    import tifffile

    if suffix(paths[0]) == ".png":
        return _png_stack(paths)
    with reading(paths[0], "TIFF"), tifffile.TiffFile(paths[0]) as file:
        page, notes, chunks = file.pages.first, file.imagej_metadata, page_chunks(file.pages.first)
        if len(file.pages) > 1:
            raise InputError(f"{paths[0]} has {len(file.pages)} pages, but files in a folder must have one each")

    images = [_TiffImage(path, page.shape) for path in paths]

    def fetch(index: Index) -> np.ndarray:
        return np.stack([image.part(index[1:]) for image in images[index[0]]])

    attributes = {"places": None if plainly else _places(paths)}
    shape = (len(paths), *page.shape)
    stored = Stored(str(paths[0].parent), shape, np.dtype(page.dtype), fetch, attributes, chunks, nullcontext())
    return calibrated(stored, None if plainly else notes)


def _by_name(name: str) -> str | None:
    if plain := re.search(_PLAIN_NAMES, name):
        return plain[0]
    return next(
        (role for role, words in _OTHER_NAMES.items() if re.search(f"(?<![a-z])({words})(?![a-z])", name)), None
    )


def _sample(paths: list[Path]) -> np.ndarray:
    """The brightest of three frames, since any one may have been taken with the beam off."""
    frames = (image_stack([paths[k]], False).read()[0].astype(np.float32) for k in {0, len(paths) // 2, len(paths) - 1})
    return max(map(np.nan_to_num, frames), key=np.mean)


def _by_content(frame: np.ndarray, view: np.ndarray) -> str | None:
    """A flat is as bright as the open beam where the sample's shadow is deepest. A dark is dim and lacks the shadow."""
    if frame.shape != view.shape:
        return "other"
    deep, open_beam = np.percentile(view, [10, 95])
    in_shadow, in_air = frame[view <= deep].mean(), frame[view >= open_beam].mean()
    if 0 < in_air < 0.25 * open_beam or not frame.any():
        return "dark" if in_air - in_shadow <= 0.2 * in_air else None
    if deep < 0.9 * open_beam and in_shadow > 0.9 * in_air and frame.mean() > view.mean():
        return "flat"
    return None


def _main_series(series: Series, names: dict[str, str | None]) -> str:
    """The longest without a field's name, unless a longer one only has such a name and is no such field."""
    longest = max(series, key=lambda key: len(series[key]))
    unnamed = max((key for key in series if not names[key]), key=lambda key: len(series[key]), default=longest)
    if unnamed != longest and _by_content(_sample(series[unnamed]), _sample(series[longest])):
        return longest
    return unnamed


def _roles(series: Series) -> dict[str, str]:
    if len(series) == 1:
        return dict.fromkeys(series, "data")
    # What all names start with is the sample's, which may be anything.
    shared = re.sub("[a-z]*$", "", os.path.commonprefix(list(series)))  # noqa: RUF071
    names = {key: _by_name(key.removeprefix(shared)) for key in series}
    main = _main_series(series, names)
    roles, view = {main: "data"}, _sample(series[main])
    for key in series.keys() - {main}:
        role = names[key] or _by_content(_sample(series[key]), view)
        roles[key] = role or "data"
        if not names[key]:
            use = {None: "views too", "other": "not part of the scan, since their size differs"}.get(role, f"{role}s")
            warn(f"{len(series[key])} file(s) like {series[key][0].name} are taken to be {use}: else move them away")
    return roles


def open_image_folder(folder: Path, plainly: bool) -> dict[str, Stored]:
    paths = [path for path in files_in(folder) if suffix(path) in TIFF]
    paths = paths or [path for path in files_in(folder) if suffix(path) == ".png"]
    if not paths:
        raise InputError(f"the folder {folder} holds no TIFF files, and no PNG files")
    keys, series = {path: re.sub(f"-?{_NUMBER}", "#", path.stem.lower()) for path in paths}, Series()
    for path, key in keys.items():
        series.setdefault(key, []).append(path)
    if plainly or len(series) > 20:  # then the names are no series
        roles = {key: found[0] if (found := re.search(_PLAIN_NAMES, key)) else "data" for key in series}
    else:
        roles = _roles(series)
    groups = Series()
    for path, key in keys.items():
        groups.setdefault(roles[key], []).append(path)
    return {role: image_stack(members, plainly) for role, members in groups.items() if role != "other"}
