"""What the files of laboratory scanners share: distances from the source, and a folder of numbered images."""

import re
from pathlib import Path

from ...io.guards import InputError, files_in
from ...io.image_stack import image_stack
from ...io.ini import Section
from ...io.stored import StoredArray
from .metadata import FileSettings


def cone(section: Section, to_object: str, to_detector: str) -> FileSettings:
    """Return the settings of a cone beam, from the keys with the source's distances to the object and the detector."""
    near = section.positive(to_object)
    far = section.positive(to_detector)
    if far < near:
        raise InputError(
            f"{section.path} puts the detector, at {far:g}, nearer to the source than the axis, at {near:g}"
        )
    return FileSettings(beam="cone", data="counts", axes="view,row,bin", source_origin=near, origin_detector=far - near)


def numbered_images(
    folder: Path, prefix: str, digits: int | None, numbers: range, size: tuple[int, int]
) -> StoredArray:
    """Return the TIFF files with exactly those numbers.

    Letters outside ASCII match any, since their encoding is unknown.
    """
    name = ".+".join(map(re.escape, re.split(r"[^ -~]+", prefix)))
    pattern = re.compile(rf"{name}(\d{{{digits or '4,8'}}})\.tiff?", re.IGNORECASE)
    found = {
        int(match[1]): path
        for path in (files_in(folder) if folder.is_dir() else [])
        if (match := pattern.fullmatch(path.name))
    }
    if missing := len(numbers) - sum(number in numbers for number in found):
        first = next(number for number in numbers if number not in found)
        raise InputError(
            f"{missing} of {len(numbers)} images are missing from {folder}, such as {prefix}{first:0{digits or 4}d}.tif"
        )
    images = image_stack([found[number] for number in numbers], with_metadata=False)
    if images.shape[1:] != size:
        raise InputError(f"the images in {folder} have shape {images.shape[1:]}, but the scanner's file says {size}")
    return images
