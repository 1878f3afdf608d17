"""Simulated cone scans with faults drawn at random, and what the repairs make of them.

`python tests/faulty_scans.py COUNT [FIRST_SEED]` prints the rates over that many.
"""

import re
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np
from helpers import balls_volume, chords, cone_rays, cone_scan, distance

import tribox_gpu as tb
from tribox_gpu.diagnostics import collect_diagnostics

ROWS, BINS, SOURCE = 40, 56, 150.0
FAULTS = (
    "tilt", "drift", "sideways drift", "dim pixels", "dead pixels", "dim line", "stuck line", "dead row", "collimator",
    "zero border", "holder", "rods", "clipping", "zingers", "beam off", "flat frame", "flicker", "reversed",
)  # fmt: skip
BAD = {"dim pixels", "dead pixels", "dim line", "stuck line", "dead row", "collimator", "zero border"}
WIDE, MOVED = {"holder", "rods"}, {"drift", "sideways drift"}
# What a warning says, and the faults of which one must then be there. The first that matches counts.
CAUSES = {
    "probably because of": set(FAULTS),
    "is tilted": {"tilt"},
    "drifts up or down": {"drift"},
    "drifts sideways": {"sideways drift"},
    "collimator": {"collimator", "zero border", "dead row", "stuck line"},
    "stuck, dead|dead pixels|no usable value|differ from their neighbours": BAD,
    "covers the detector's edges|never see air|wider than": WIDE,
    "clipped": {"clipping"},
    "zingers": {"zingers"},
    "beam off": {"beam off"},
    "no sample": {"flat frame"},
    "do not fit the others": {"flicker", "beam off", "flat frame"},
    "beam may have drifted|air reads": {"flicker", "clipping"},
    "beam may be uneven": BAD,
    "turns the other way": {"reversed"},
    "Check the angles": MOVED | {"reversed"},
    "offset .* is uncertain": set(FAULTS),
}


class Verdict(NamedTuple):
    faults: list[str]
    repaired: float  # the image's error
    plain: float  # with no repairs
    false_causes: list[str]
    said: list[str]

    @property
    def is_worse(self):
        return self.repaired > 1.03 * self.plain + 0.002


def _sample(rng):
    body = (*rng.uniform(-2, 2, 3), np.array([1, rng.uniform(0.7, 1), rng.choice([0.7, 50])]) * 16, 0.025)
    parts = [(*rng.uniform(-7, 7, 3), rng.uniform(1.5, 4), rng.uniform(0.01, 0.06)) for _ in range(4)]
    return [body, *parts]


def _around(faults, rng):
    balls = []
    if "holder" in faults:
        balls.append((0, 0, -rng.uniform(15, 20), np.array([45, 45, 7]), 0.012))
    if "rods" in faults:
        balls += [(side * 28, 0, 0, np.array([4, 4, 900]), 0.06) for side in (-1, 1)]
    return balls


def _lines(geometry, balls, faults, rng):
    tilt = rng.choice([-1, 1]) * rng.uniform(1, 3) * ("tilt" in faults)
    down, across = (rng.uniform(0.7, 2) * (name in faults) for name in ("drift", "sideways drift"))
    views = []
    for angle, time in zip(geometry.angles, np.linspace(-0.5, 0.5, geometry.angles.size), strict=True):
        total = 0
        for shift in (-0.25, 0.25):
            moved = {"offset": geometry.offset + across * time + shift, "row_offset": down * time + shift}
            rays = cone_rays(geometry.replace(**moved).with_angles(np.array([angle])), tilt)
            total += sum(value * chords(*rays, centre, radius) for *centre, radius, value in balls) / 2
        views.append(total[0])
    return np.array(views)


def _gains(faults, rng):
    gain = np.ones((ROWS, BINS))
    for name, levels in (("dim pixels", (0.3, 0.8)), ("dead pixels", (0, 0))):
        if name in faults:
            count = rng.integers(3, 25)
            gain.flat[rng.choice(gain.size, count)] = rng.uniform(*levels, count)
    if "dim line" in faults:
        lines = gain if rng.random() < 0.5 else gain.T
        lines[rng.integers(len(lines))] *= rng.uniform(0.5, 0.85)
    if "dead row" in faults:
        gain[rng.choice([19, 20, rng.integers(ROWS)])] = 0
    for name, leak in (("collimator", 0.02), ("zero border", 0)):
        if name in faults:
            top, bottom, left, right = rng.permutation([0, 2, 2, 3])
            outside = np.ones(gain.shape, bool)
            outside[top : ROWS - bottom, left : BINS - right] = False
            gain[outside] *= leak
    return gain


def _counts(lines, gain, faults, rng):
    views, beam = len(lines), 20000
    if "flat frame" in faults:
        lines[rng.integers(views)] = 0
    flicker = 1 + 0.03 * rng.standard_normal((views, 1, 1)) * ("flicker" in faults)
    counts = rng.poisson(beam * flicker * gain * np.exp(-lines))
    if "beam off" in faults:
        counts[rng.integers(views - 2) + np.arange(2)] = rng.poisson(30, (2, ROWS, BINS))
    if "stuck line" in faults:
        lines = counts if rng.random() < 0.6 else counts.swapaxes(1, 2)
        lines[:, rng.integers(lines.shape[1])] = rng.integers(1000, 30000)
    if "zingers" in faults:
        counts.flat[rng.choice(counts.size, 40)] = 60000
    flat = rng.poisson(beam * gain, (4, ROWS, BINS))
    top = 16383 if "clipping" in faults else 65535
    return counts.clip(0, top).astype(np.uint16), (flat.clip(0, top), beam, None)[rng.integers(3)]


def judge(seed, faults=None):
    rng = np.random.default_rng(seed)
    drawn = rng.choice(FAULTS, rng.integers(1, 3), replace=False).tolist()
    faults = drawn if faults is None else faults
    degrees = np.linspace(0, rng.choice([210, 360]), 60, endpoint=False)
    geometry = cone_scan(degrees, source=SOURCE, rows=ROWS, bins=BINS, offset=rng.uniform(-2, 2))
    balls = _sample(rng) + _around(faults, rng)
    counts, flat = _counts(_lines(geometry, balls, faults, rng), _gains(faults, rng), faults, rng)
    flags = {"beam": "cone", "bin_width": 2, "source_origin": SOURCE, "origin_detector": SOURCE, "data": "counts"}
    flags |= {"angles": -degrees if "reversed" in faults else degrees, "flat": flat}
    truth, errors, said = balls_volume((24, 36, 36), balls=balls, fine=2), [], []
    for repair in (True, False):
        with collect_diagnostics() as found:
            try:
                image = tb.fbp(*tb.read_scan(counts, repair=repair, **flags), truth.shape, 1.0, repair=repair)
                errors.append(distance(image, truth))
            except ValueError as error:
                errors.append(np.inf)
                found.append(str(error))
        said = [diagnostic.message for diagnostic in found] if repair else said
    named = {message: next((own for words, own in CAUSES.items() if re.search(words, message)), ()) for message in said}
    return Verdict(faults, *errors, [message for message, own in named.items() if not set(own) & set(faults)], said)


def main(count, first=0):
    rates = Counter()
    for seed in range(first, first + count):
        verdict = judge(seed)
        rates.update(worse=int(verdict.is_worse), false_cause=int(bool(verdict.false_causes)))
        rates.update(better=int(verdict.repaired < 0.9 * verdict.plain), refused=int(verdict.repaired == np.inf))
        if verdict.is_worse or verdict.false_causes or (verdict.repaired > 0.2 and "clipping" not in verdict.faults):
            shown = [message[:70] for message in verdict.false_causes or verdict.said]
            print(seed, verdict.faults, f"{verdict.repaired:.3f} against {verdict.plain:.3f}", shown, flush=True)
    print(f"of {count}:", dict(rates))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
