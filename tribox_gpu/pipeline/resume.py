"""Whether a store was begun from the same scan and settings, and which of its slices are done."""

import hashlib
from pathlib import Path

import numpy as np

from .. import compat
from ..diagnostics import Logger
from ..io.guards import InputError
from ..solvers.checkpoint import behaviour_of
from ..solvers.console import Bar
from .chunks import Recipe
from .config import Settings, is_named, load_support
from .projections import Views
from .source import Scan
from .writers.base import Manifest, Output
from .writers.stores import stored_compatibility_version, stored_format

_RESOLVED = (
    "angle_fix",
    "offset",
    "row_offset",
    "tilt",
    "hardening",
    "attenuation",
    "binary_penalty",
    "weight",
    "shape",
    "pixel_size",
    "engine",
    "slabs",
    "shell_thickness",
    "slant",
    "drift",
    "shifts",
)


def _asked(scan: Scan) -> dict[str, object]:
    """All that decides the images but the measured values, in a form that does not depend on where files are."""
    support = load_support(scan.settings.support)
    arrays = {"angles": scan.geometry.angles, "support": None if isinstance(support, str) else support}
    arrays["vectors"] = scan.trajectory and scan.trajectory.vectors
    hashes = {
        name: hashlib.sha256(np.asarray(a, "<f8").tobytes()).hexdigest() for name, a in arrays.items() if a is not None
    }
    rows = f"{scan.rows.start}:{scan.rows.stop}:{scan.rows.step}"
    asked = scan.settings.replace(flat=None, dark=None, array=None, rows=rows, **hashes).plain()
    defaults = Settings().plain()  # left out, so that a setting added later does not orphan a store
    return {name: value for name, value in asked.items() if value != defaults.get(name)} | {"bins": scan.geometry.bins}


def as_begun(asked: Settings, store: Path | None, checkpoint: Path | None = None) -> Settings:
    """Return the settings, with the compatibility version of the store or checkpoint that they are to finish."""
    of_store = None if store is None else stored_compatibility_version(store)
    version = compat.version_to_resume(asked.compatibility_version, of_store, behaviour_of(checkpoint))
    return asked.replace(compatibility_version=version)


class Ledger:
    def __init__(self, views: Views, output: Output) -> None:
        self.views = views
        self.scan = views.scan
        self.output = output
        self._asked = _asked(self.scan) | {"store": output.stored_name}
        self._earlier = output.manifest()

    def _refusal(self, what: str) -> InputError:
        return InputError(f"{self.output.path} was made from {what}: name another output, or start again with --force")

    @property
    def resumes(self) -> bool:
        return self._earlier is not None

    def _require_same(self, row: int, digest: str, stored: str) -> None:
        if digest != stored:
            raise self._refusal("other input" if self.scan.settings.is_volume else f"other input (row {row} differs)")

    def take_up_earlier_run(self, say: Logger) -> None:
        """What it worked out is then taken as given."""
        if self._earlier is None:
            return
        asked = self._asked
        stored = self._earlier["asked"]
        found = self._earlier["resolved"]
        as_recorded = stored | found  # a run's record asks for the values that it found
        changed = [key for key in asked | stored if asked.get(key) not in (stored.get(key), as_recorded.get(key))]
        if changed:
            raise self._refusal(f"other settings ({', '.join(sorted(changed))})")
        if compat.hashes_volume_by_rows(stored_format(self.output.path)):
            self.views.hash_by_rows()
        row, digest = self._earlier["calibration"]
        self._require_same(row, self.views.calibration_digest(row), digest)
        say(f"resuming with offset {found['offset']:g} and weight {found['weight']}")
        self.scan.settle(found)

    def begin(self, recipe: Recipe) -> Settings:
        """Returns the settings that repeat the run."""
        if self._earlier is not None:
            return self.scan.settings
        settings = recipe.settings(self.scan.settings)
        resolved = {name: value for name, value in settings.plain().items() if name in _RESOLVED}
        if is_named(settings.support):
            resolved["support"] = settings.support
        row = 0 if recipe.plan.is_volume else recipe.shown_row
        calibration = (row, self.views.calibration_digest(row))
        self.output.begin(Manifest(asked=self._asked, resolved=resolved, calibration=calibration))
        return settings

    def finished(self, recipe: Recipe, progress: bool | None) -> dict[int, bool]:
        """The slices that are done, and whether each converged."""
        finished: dict[int, bool] = {}
        with Bar(progress if self.resumes else False, len(recipe.slices), "slice") as bar:
            for done, name in enumerate(recipe.slices if self.resumes else ()):
                bar.show(done, "checking")
                if notes := self.output.finished(name):
                    self._require_same(name, self.views.digest(recipe.plan, name), notes["input"])
                    finished[name] = notes["converged"]
        return finished
