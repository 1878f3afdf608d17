"""The check of a run's files, before any work.

A run declares all that it will write with `claim_outputs`, and each reader declares what it opens with `note_input`.
So no run replaces its own input, a file that it was not asked to replace, or the output of another run. Nor does it
learn only after the solve that a name cannot be used, or that the disk is full.
"""

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from .diagnostics import warn
from .files import PARTIAL, short_name
from .resources import free_disk_space, reserved_file

_HEADER_BYTES = 2**16  # that are reserved beside a result's values
_CHECK_SPACING = 20  # times the duration of one check of the inputs, until the next; so checks cost 5% at most

Signature = tuple[int, int, int] | None  # a file's inode, size and time of change, or None if it is gone


class OverlapError(ValueError):
    """An output would replace an input, or another output."""


@dataclass
class OutputFile:
    """A path that a run will write."""

    path: Path
    role: str  # for messages, such as "the preview"
    may_replace: bool = False
    is_locked: bool = False  # against a second run. A file that is named after a locked one needs no lock.
    is_folder: bool = False  # a store, which checks and locks its own content
    advice: str = "use --force to overwrite it"  # if it exists
    reservation: IO[bytes] | None = None

    def release_space(self) -> None:
        """Give back the disk space that was reserved for it."""
        if self.reservation is not None:
            self.reservation.close()
            self.reservation = None


_claimed: ContextVar[tuple[OutputFile, ...]] = ContextVar("claimed outputs", default=())


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_same(first: Path, second: Path) -> bool:
    """Return whether two names lead to one file, also through links or on a disk that ignores case."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return _real(first) == _real(second)


def _is_inside(path: Path, folder: Path) -> bool:
    """Return whether the name, or the file that it links to, lies in a folder."""
    places = (_real(path), _real(path.parent) / path.name)
    return any(_real(folder) in place.parents for place in places)


def _require_apart(output: OutputFile, source: Path, is_tree: bool = False) -> None:
    """Raise OverlapError if writing the output would change an input."""
    if not os.path.lexists(output.path):
        return
    if _is_same(output.path, source):
        raise OverlapError(f"{output.role}, {output.path}, would replace the input {source}: name another file")
    if output.is_folder and _is_inside(source, output.path):
        raise OverlapError(
            f"the input {source} lies inside {output.role}, {output.path}: move it, or name another folder"
        )
    if is_tree and not output.is_folder and _is_inside(output.path, source):
        raise OverlapError(
            f"{output.role}, {output.path}, would replace a part of the input {source}: name another file"
        )


def _require_writable(output: OutputFile) -> None:
    """Raise OSError if the output exists and may not be replaced, or if a file of that name cannot be made."""
    path = output.path
    if output.is_folder and os.path.isdir(path):
        return
    if os.path.isdir(path):
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if os.path.lexists(path) and not output.may_replace:
        raise FileExistsError(f"{path} exists: {output.advice}")
    try:
        with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=path.parent) as folder:
            Path(folder, path.name).touch()
    except OSError as error:
        raise OSError(f"cannot write {output.role}, {path}: {error.strerror} ({path.parent})") from error


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock file beside the path. The system releases the lock if the process is killed."""
    if sys.platform == "win32":  # which has no flock. `save_result` still replaces nothing unasked.
        yield
        return
    import fcntl

    lock = path.with_name(f"{PARTIAL}{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.lock")
    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise OSError(f"another run is writing to {path}") from error
            except OSError:  # some network file systems have no locks
                pass
            if not os.fstat(file.fileno()).st_nlink:  # the run that held it has just ended, and removed it
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()
            return


def _claim_on(path: Path) -> OutputFile | None:
    return next((output for output in _claimed.get() if output.path == path), None)


@contextmanager
def claim_outputs(outputs: Sequence[OutputFile], inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Check and lock all that the block will write. A path that an enclosing block has claimed is skipped.

    `inputs` are those that are known already. The readers inside the block declare the rest.
    """
    outputs = [output for output in outputs if _claim_on(output.path) is None]
    for source in inputs:
        for output in outputs:
            _require_apart(output, source)
    for index, output in enumerate(outputs):
        for other in outputs[:index]:
            if _is_same(output.path, other.path):
                raise OverlapError(
                    f"{other.role} and {output.role} are both {output.path}: give each a name of its own"
                )
    with ExitStack() as resources:
        for output in outputs:
            _require_writable(output)
            if output.is_locked:
                resources.enter_context(_locked(output.path))
                _require_writable(output)  # another run may have finished it in between
            resources.callback(output.release_space)
        resources.callback(_claimed.reset, _claimed.set((*_claimed.get(), *outputs)))
        yield


def checkpoint_files(path: str | os.PathLike | None) -> list[OutputFile]:
    """Return the claim on a checkpoint, if there is one. It may exist, since its reader refuses any other file."""
    return [] if path is None else [OutputFile(Path(path), "the checkpoint", may_replace=True, is_locked=True)]


def _no_space_error(path: Path, size: float, cause: str | None) -> OSError:
    return OSError(
        f"cannot write {path}: it needs about {size / 1e9:.3g} GB of space, and "
        f"{free_disk_space(path.parent) / 1e9:.3g} "
        f"GB are free ({cause})"
    )


def reserve_space(path: Path, size: int) -> None:
    """Hold disk space for a claimed result until `save_result` writes it, or raise OSError."""
    output = _claim_on(path)
    assert output is not None, "only a claimed output can have space reserved"
    output.release_space()
    try:
        output.reservation = reserved_file(size + min(size, _HEADER_BYTES), path.parent)
    except OSError as error:
        raise _no_space_error(path, size, error.strerror) from error


def save_result(path: Path, write: Callable[[Path], None]) -> None:
    """Write a run's result by calling `write`. If that fails, save it in the temporary folder, and raise OSError."""
    output = _claim_on(path)
    try:
        if output is not None:
            output.release_space()
            if os.path.lexists(path) and not output.may_replace:
                raise FileExistsError("another program has made that file during the run")
        write(path)
    except OSError as error:
        failure = f"cannot write {path}: {error.strerror or error}"
        try:
            rescue = Path(tempfile.mkdtemp(prefix="tribox-"), short_name(path.name))
            write(rescue)
        except OSError:
            raise OSError(failure) from error
        raise OSError(f"{failure}. The result is saved as {rescue}") from error


@contextmanager
def warning_on_failure(path: Path, role: str) -> Iterator[None]:
    """Turn a failure to write anything but the result itself into a warning."""
    try:
        yield
    except (OSError, ValueError, MemoryError) as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        warn("file_not_written", f"{role}, {path}, could not be written: {cause}", path=str(path))


def _signature(path: Path) -> Signature:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class InputFiles:
    """The files that a run has opened, as they were then."""

    def __init__(self) -> None:
        self._signatures: dict[Path, Signature] = {}
        self._next_check = 0.0

    def add(self, path: Path) -> None:
        """Remember a file's present state."""
        if path not in self._signatures:
            self._signatures[path] = _signature(path)

    def require_unchanged(self, is_last_check: bool = True) -> None:
        """Raise OSError if a file has changed. Any check but the last is skipped if it comes too soon."""
        started = time.monotonic()
        if started < self._next_check and not is_last_check:
            return
        for path, signature in self._signatures.items():
            if _signature(path) != signature:
                raise OSError(
                    f"{path} was changed while it was read, so the result would mix two scans: "
                    "run again once it is complete"
                )
        self._next_check = started + _CHECK_SPACING * (time.monotonic() - started)


_recorded: ContextVar[InputFiles | None] = ContextVar("recorded inputs", default=None)


@contextmanager
def recording_inputs() -> Iterator[InputFiles]:
    """Collect the files that the readers open in this block."""
    inputs = InputFiles()
    token = _recorded.set(inputs)
    try:
        yield inputs
    finally:
        _recorded.reset(token)


def note_input(path: Path, is_tree: bool = False) -> None:
    """Declare a file that is about to be read, or with `is_tree` all of a folder. Refuse it if it is an output."""
    outputs = _claimed.get()
    for output in outputs:
        _require_apart(output, path, is_tree)
    inputs = _recorded.get()
    if inputs is None:
        return
    if not is_tree:
        if not os.path.isdir(path):
            inputs.add(path)
        return
    stores = [_real(output.path) for output in outputs if output.is_folder]
    for folder, subfolders, names in os.walk(_real(path)):
        subfolders[:] = [name for name in subfolders if Path(folder, name) not in stores]
        for name in names:
            inputs.add(Path(folder, name))
