"""What the files of laboratory scanners share: distances from the source, and a folder of numbered images."""

import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from ...io.guards import InputError, files_in
from ...io.image_stack import image_stack
from ...io.ini import Section
from ...io.stored import StoredArray
from .metadata import FileSettings

_OTHER_DIGITS = range(4, 9)  # that the number of an image may have, if no file has the vendor's usual count
_UNDECODED = "\ufffd"  # stands for the bytes of a name that were not UTF-8


def cone(section: Section, to_object: str, to_detector: str) -> FileSettings:
    """Return the settings of a cone beam, from the keys with the source's distances to the object and the detector."""
    near = section.positive(to_object)
    far = section.positive(to_detector)
    if far < near:
        raise InputError(
            f"{section.path} puts the detector, at {far:g}, nearer to the source than the axis, at {near:g}"
        )
    return FileSettings(beam="cone", data="counts", axes="view,row,bin", source_origin=near, origin_detector=far - near)


def _series(files: list[Path], scanner_file: Path, prefix: str, digits: int) -> dict[int, Path]:
    """Return the images that have the whole prefix, followed by a number that is padded to that many digits."""
    # A scanner writes names in its own code page, so a letter that could not be decoded may be any.
    pattern = ".+?".join(map(re.escape, re.split(r"[^ -~]+", prefix)))
    number_pattern = rf"\d{{{digits}}}" if prefix[-1:].isdecimal() else rf"\d{{{digits}}}|[1-9]\d{{{digits}}}"
    by_sample: dict[str, dict[int, Path]] = {}
    for file in files:
        name = unicodedata.normalize("NFC", file.name)
        if match := re.fullmatch(rf"({pattern})({number_pattern})\.tiff?", name, re.IGNORECASE | re.ASCII):
            images = by_sample.setdefault(match[1], {})
            if (other := images.setdefault(int(match[2]), file)) != file:
                raise InputError(f"both {other.name} and {file.name} may be an image of {scanner_file}: move one")

    own_name = unicodedata.normalize("NFC", scanner_file.stem)
    tests: list[Callable[[str], bool]] = [
        lambda sample: sample == prefix,
        lambda sample: sample.casefold() == prefix.casefold(),
        lambda sample: sample.rstrip("_- ") == own_name,
        lambda sample: _UNDECODED in prefix,
    ]
    for test in tests:
        samples = sorted(filter(test, by_sample))
        if len(samples) > 1:
            raise InputError(
                f"the images of several samples fit the name in {scanner_file}, {' and '.join(samples)}: "
                "put each sample in a folder of its own"
            )
        if samples:
            return by_sample[samples[0]]
    return {}


def numbered_images(
    scanner_file: Path, folder: Path, prefix: str, numbers: range, size: tuple[int, int], usual_digits: int
) -> StoredArray:
    """Return the TIFF files with that whole name and exactly those numbers.

    Image 1 of "part10" is also image 1 of "part1" with one more digit. So a name that ends in a digit must be
    followed by the vendor's usual count of digits.
    """
    prefix = unicodedata.normalize("NFC", prefix)
    files = files_in(folder) if folder.is_dir() else []
    widths = [usual_digits] if prefix[-1:].isdecimal() else [usual_digits, *_OTHER_DIGITS]
    found: dict[int, Path] = {}
    for digits in widths:
        found = {k: file for k, file in _series(files, scanner_file, prefix, digits).items() if k in numbers}
        if found:
            break
    else:
        digits = usual_digits
    if missing := len(numbers) - len(found):
        first = next(number for number in numbers if number not in found)
        raise InputError(
            f"{missing} of {len(numbers)} images are missing from {folder}, such as {prefix}{first:0{digits}d}.tif"
        )
    images = image_stack([found[number] for number in numbers], with_metadata=False)
    if images.shape[1:] != size:
        raise InputError(f"the images in {folder} have shape {images.shape[1:]}, but the scanner's file says {size}")
    return images
