"""Units of length, as files spell them."""

from collections.abc import Sequence

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "inch": 0.0254}
# As OME-Zarr spells them. Neuroglancer needs these for a plain array too: it refuses one that is in "um".
LONG_NAMES = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "um": "micrometer",
    "nm": "nanometer",
    "inch": "inch",
}
_SPELLINGS = {"micron": "um"} | {long: short for short, long in LONG_NAMES.items()}


# The other units of length in OME's two formats, by their names and their symbols.
_OTHER_METRES = {
    "yoctometer ym": 1e-24,
    "zeptometer zm": 1e-21,
    "attometer am": 1e-18,
    "femtometer fm": 1e-15,
    "picometer pm": 1e-12,
    "angstrom \u00c5 \u212b": 1e-10,
    "thou": 2.54e-5,
    "in": 0.0254,
    "decimeter dm": 0.1,
    "foot ft": 0.3048,
    "yard yd": 0.9144,
    "decameter dam": 10.0,
    "hectometer hm": 1e2,
    "kilometer km": 1e3,
    "mile mi": 1609.344,
    "megameter Mm": 1e6,
    "gigameter Gm": 1e9,
    "terameter Tm": 1e12,
    "petameter Pm": 1e15,
    "parsec pc": 3.0857e16,
    "exameter Em": 1e18,
    "zettameter Zm": 1e21,
    "yottameter Ym": 1e24,
}


def unit_name(text: str) -> str:
    """Return the key in METRES for a unit of length, or else the text. ImageJ writes the micro sign as an escape."""
    name = text.strip().lower().replace("metre", "meter").replace("inches", "inch")
    for micro in ("\u00b5", "\u03bc", "\\u00b5"):
        name = name.replace(micro, "u")
    name = _SPELLINGS.get(name.removesuffix("s"), name)
    return name if name in METRES else text


def _metres(text: str) -> float | None:
    """Return the length of a unit, or None if it is not known."""
    for names, metres in _OTHER_METRES.items():
        if text.strip() in names.split():
            return metres
    return METRES.get(unit_name(text))


def in_one_unit(units: Sequence[str]) -> tuple[list[float], str]:
    """Return a unit that every writer has, and the factor that converts each of these to it.

    It is the last of them, if possible. If any is no known length, such as "pixel", nothing is converted.
    """
    lengths = [length for length in map(_metres, units) if length is not None]
    if len(lengths) < len(units):
        return [1.0] * len(units), unit_name(units[-1])
    common = next((name for name, metres in METRES.items() if metres == lengths[-1]), None)
    if common is None:
        common = "nm" if lengths[-1] < METRES["nm"] else "mm"
    return [length / METRES[common] for length in lengths], common
