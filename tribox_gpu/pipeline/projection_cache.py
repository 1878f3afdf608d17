"""A volume's views, read and prepared as far as they are asked for, and kept on the host."""

import hashlib
import zlib
from dataclasses import replace

import numpy as np

from ..backend import Backend, open_backend
from ..backend.memmap import let_go, spilled_zeros
from ..solvers.console import Bar
from ..threads import map_in_threads
from ..tomography import Sinogram, fill_rows, fill_views, filled, on_host, part_of, rows_of
from ..tomography.preprocessing import FlatFieldCorrector, MaskedCounts, batch_size, block_means, remove_rings
from .projections import Preparation

_RING_BATCHES = 16  # in a band of rows whose rings are suppressed: each band opens every file again
_SEARCH = 8  # rows that are prepared at a time, in search of a sound one


class PreparedViews:
    """Views and rows are counted as they are kept and binned. A value has the same bits however it is asked for."""

    def __init__(self, corrector: FlatFieldCorrector, how: Preparation, device: str, progress: bool | None) -> None:
        self._corrector = corrector
        self._how = how
        self._device = device
        self._progress = progress
        _, rows, bins = corrector.frames.shape
        self._values = spilled_zeros((how.views.size, rows // how.binning, bins // how.binning))
        self._weights: np.ndarray | None = None
        lines = self._values.shape[:2]
        self._has_view = np.zeros(lines[0], bool)
        self._has_row = np.zeros(lines[1], bool)
        self._is_weighted = np.zeros(lines, bool)
        self._is_known = np.ones(lines, bool)  # of each line
        self._digests: dict[range, str] = {}
        self.masked_counts = MaskedCounts(rows - rows % how.binning)

    def _raw(self, rows: range) -> range:
        return range(rows.start * self._how.binning, rows.stop * self._how.binning)

    def _keep(self, be: Backend, places: np.ndarray, rows: range, data: Sinogram) -> None:
        own = slice(rows.start, rows.stop)
        if data.weights is not None:
            bins = data.values.shape[2]
            be.kernels.fill_gaps(data.values, data.weights, bins, data.values.size // bins)
        data = on_host(data)
        self._values[places, own] = data.values
        let_go(self._values)
        if data.weights is None:
            return
        if self._weights is None:
            self._weights = spilled_zeros(self._values.shape)
        self._weights[places, own] = data.weights
        let_go(self._weights)
        self._is_weighted[places, own] = (data.weights != 1).any(axis=2)
        self._is_known[places, own] = data.weights.any(axis=2)

    def _stream(
        self, be: Backend, corrector: FlatFieldCorrector, places: np.ndarray, rows: range, masked_counts: MaskedCounts
    ) -> None:
        """View by view."""
        wanted = self._how.views[places]
        raw = self._raw(rows)
        views = np.unique(wanted)
        with Bar(self._progress if len(rows) > _SEARCH else False, views.size, "view") as bar:
            for batch in corrector.batches(be, views, raw, self._how.binning):
                bar.show(int(np.searchsorted(views, batch.views[0])), "reading")
                masked_counts.add(raw, batch, corrector.frames.shape[2])
                here = np.isin(wanted, batch.views)
                data = batch.data
                if not np.array_equal(wanted[here], batch.views):  # out of order, or some twice
                    data = part_of(data, be.array(np.searchsorted(batch.views, wanted[here]), np.int64))
                self._keep(be, places[here], rows, data)

    def _stream_without_rings(self, be: Backend, corrector: FlatFieldCorrector, rows: range) -> None:
        """Band by band, since that needs all the views at once."""
        how = self._how
        views, _, bins = corrector.frames.shape
        assert how.rings
        height = max(_RING_BATCHES * batch_size(be, views * bins) // (how.binning * (4 if be.on_gpu else 1)), 1)
        room = be.zeros(views * min(height, len(rows)) * how.binning * bins)
        with Bar(self._progress, len(rows), "row") as bar:
            for first in range(0, len(rows), height):
                bar.show(first, "reading")
                band = rows[first : first + height]
                values = room[: views * len(band) * how.binning * bins].reshape(views, -1, bins)
                data = corrector.all_views(be, self._raw(band), self.masked_counts, values)
                remove_rings(be, _filled_by_rows(data), how.rings)
                if not np.array_equal(how.views, np.arange(views)):
                    data = part_of(data, be.array(how.views, np.int64))
                means = block_means(be, data, how.binning, how.binning)
                self._keep(
                    be, np.arange(how.views.size), band, Sinogram(means.values) if data.weights is None else means
                )

    def _checked(self) -> tuple[FlatFieldCorrector, dict[int, int]]:
        """One that adds the rows that it reads to each view's CRC."""
        frames = self._corrector.frames
        checks = dict[int, int]()

        def read(views: np.ndarray, rows: range) -> np.ndarray:
            block = np.ascontiguousarray(frames.read(views, rows))
            for view, values in zip(views.tolist(), block, strict=True):
                checks[view] = zlib.crc32(values.data, checks.get(view, 0))
            return block

        return replace(self._corrector, frames=replace(frames, read=read)), checks

    def _note_digest(self, rows: range, checks: dict[int, int]) -> None:
        self._digests[rows] = hashlib.sha256(np.array(sorted(checks.items()), "<u4").data).hexdigest()

    def digest(self, rows: range) -> str:
        """Of the values that those rows are made from. Unless they were prepared together, they are read again."""
        if rows not in self._digests:
            corrector, checks = self._checked()
            views = np.arange(corrector.frames.shape[0]) if self._how.rings else self._how.views
            groups = np.array_split(views := corrector.needed_for(views), -(-views.size // 4)) if rows else []
            with Bar(self._progress, views.size, "view") as bar:
                for _ in map_in_threads(lambda some: corrector.frames.read(some, self._raw(rows)).size, groups):
                    bar.show(len(checks), "checking")
            self._note_digest(rows, checks)
        return self._digests[rows]

    def require(self, rows: range) -> None:
        """In one pass over the scan."""
        missing = rows.start + np.flatnonzero(~self._has_row[rows.start : rows.stop])
        if not missing.size:
            return
        rows = range(missing[0], missing[-1] + 1)
        corrector, checks = self._checked()
        self.masked_counts.forget(self._raw(rows))
        with open_backend(self._device, np.float32) as be:
            if self._how.rings:
                self._stream_without_rings(be, corrector, rows)
            else:
                self._stream(be, corrector, np.arange(len(self._values)), rows, self.masked_counts)
        self._note_digest(rows, checks)
        self._has_row[rows] = True

    def _weights_at(self, index: tuple[slice | np.ndarray, slice]) -> np.ndarray | None:
        if self._weights is None or not self._is_weighted[index].any():
            return None
        places = np.arange(len(self._values))[index[0]]
        for place in places:  # ones are written only once they are needed
            self._weights[place, index[1]][~self._is_weighted[place, index[1]]] = 1
        return self._weights[index]

    def _with_sound_ends(self, rows: range) -> range:
        """Prepared, and widened until a dead row among them can be filled in from both sides."""
        total = len(self._has_row)
        while True:
            self.require(rows)
            first = rows.start if self._is_known[:, rows[0]].any() else max(rows.start - _SEARCH, 0)
            stop = rows.stop if self._is_known[:, rows[-1]].any() else min(rows.stop + _SEARCH, total)
            if range(first, stop) == rows:
                return rows
            rows = range(first, stop)

    def rows(self, rows: range, angles: np.ndarray) -> Sinogram:
        """Of all views, with masked values filled in. They are not a copy."""
        if not rows:
            return Sinogram(self._values[:, :0])
        wider = self._with_sound_ends(rows)
        values = rows_of(Sinogram(self._values), wider).values
        known = self._is_known[:, wider]
        fill_views(values, known, angles)
        fill_rows(values, known)
        index = np.s_[:, rows.start : rows.stop]
        return Sinogram(self._values[index], self._weights_at(index))

    def require_views(self, places: np.ndarray) -> None:
        missing = places[~self._has_view[places]]
        if self._how.rings:
            self.require(range(len(self._has_row)))
        elif missing.size and not self._has_row.all():
            with open_backend(self._device, np.float32) as be:
                uncounted = MaskedCounts(self._corrector.frames.shape[1])
                self._stream(be, self._corrector, missing, range(len(self._has_row)), uncounted)
            self._has_view[missing] = True

    def views(self, places: np.ndarray) -> Sinogram:
        """Whole, with masked values filled in from among them."""
        self.require_views(places)
        data = Sinogram(self._values[places], self._weights_at((places, slice(None))))
        return replace(data, values=filled(data))


def _filled_by_rows(data: Sinogram) -> np.ndarray:
    """No row's values depend on which others are there."""
    if data.weights is not None:
        for row in range(data.values.shape[1]):
            data.values[:, row] = filled(part_of(data, np.s_[:, row]))
    return data.values
