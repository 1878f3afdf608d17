"""Whether a store was begun from the same scan and settings, and which of its slices are done."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..io.guards import InputError
from .knowledge import is_named, load_support
from .settings import Settings
from .source import Scan
from .stores import Store, stored_format

_RESOLVED = (
    "angle_fix", "offset", "row_offset", "tilt", "hardening", "attenuation", "push", "weight", "shape", "pixel_size",
    "engine", "slabs",
)  # fmt: skip


def _asked(scan: Scan) -> dict[str, Any]:
    """All that decides the images but the measured values, in a form that does not depend on where files are."""
    support = load_support(scan.settings.support)
    arrays = {"angles": scan.geometry.angles, "support": None if isinstance(support, str) else support}
    hashes = {
        name: hashlib.sha256(np.asarray(a, "<f8").tobytes()).hexdigest() for name, a in arrays.items() if a is not None
    }
    rows = f"{scan.rows.start}:{scan.rows.stop}:{scan.rows.step}"
    asked = scan.settings.replace(flat=None, dark=None, array=None, rows=rows, **hashes).plain()
    defaults = Settings().plain()  # left out, so that a setting added later does not orphan a store
    return {name: value for name, value in asked.items() if value != defaults.get(name)} | {"bins": scan.geometry.bins}


def as_begun(settings: Settings, output: Path, force: bool) -> Settings:
    """A store that the first release began is finished in the same way."""
    return settings.replace(edition=1) if not force and stored_format(output) == 1 else settings


class Ledger:
    """`digest` tells the input of a slice, given its row."""

    def __init__(self, scan: Scan, store: Store, digest: Callable[[int], str]) -> None:
        self.scan, self.store, self._digest = scan, store, digest
        self._asked = _asked(scan) | {"store": type(store).__name__}

    def _refusal(self, what: str) -> InputError:
        return InputError(f"{self.store.path} was made from {what}: name another output, or start again with --force")

    def _require_input(self, row: int, digest: str) -> None:
        if self._digest(row) != digest:
            raise self._refusal("other input" if self.scan.settings.is_volume else f"other input (row {row} differs)")

    def begin(self, settings: Settings, row: int) -> None:
        resolved = {name: value for name, value in settings.plain().items() if name in _RESOLVED}
        if is_named(settings.support):
            resolved["support"] = settings.support
        self.store.begin({"asked": self._asked, "resolved": resolved, "calibration": [row, self._digest(row)]})

    def resumed(self, say: Callable[[str], None]) -> Settings | None:
        """The settings with what the first run worked out, if there was one."""
        if (manifest := self.store.manifest()) is None:
            return None
        asked, stored, found = self._asked, manifest["asked"], manifest["resolved"]
        # A run's record asks for the values that it found.
        differing = (
            key for key in asked | stored if asked.get(key) not in (stored.get(key), found.get(key, stored.get(key)))
        )
        if changed := sorted(differing):
            raise self._refusal(f"other settings ({', '.join(changed)})")
        self._require_input(*manifest["calibration"])
        say("resuming with offset {offset:g} and weight {weight}".format(**found))
        return self.scan.settings.replace(**found)

    def finished(self, rows: range) -> dict[int, bool]:
        """The places of the slices that are done, and whether each converged."""
        finished = {}
        for index, row in enumerate(rows):
            if notes := self.store.finished(index):
                self._require_input(row, notes["input"])
                finished[index] = notes["converged"]
        return finished
