"""Saving a solve and taking it up again.

A checkpoint is an .npz archive without pickles: the iteration's arrays by name, and under "header" a JSON text with
the format, the problem's fingerprint, the method, the iteration count, the iteration's numbers and the history.
It may also name its writer: the release, and the kind of kernels.
Format 2 adds the scheme "subset primal-dual".
"""

import hashlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .. import compat
from ..backend import Backend
from ..backend.arrays import assign, require_shape, to_host
from ..compat import Behaviour
from ..files import atomic_path, require_writable
from ..functions.base import UserFunction
from ..functions.regularizers import Norm
from ..operators.norms import probe
from ..version import __version__
from .iteration import Iteration
from .problem import Problem
from .three_operator import PaperMethod

FORMAT = 2
READABLE = (1, 2)
Header: TypeAlias = dict[str, Any]
_KEYS = (
    "format",
    "problem",
    "responses",
    "weights",
    "method",
    "scheme",
    "iteration",
    "numbers",
    "history",
    "converged at",
)


def _digest(problem: Problem, backend: Backend) -> str:
    items: list[Any] = [problem.shape, backend.dtype.name, *problem.f.fingerprint(), *problem.g.fingerprint()]
    items += [item for h, B in problem.terms for item in (*h.fingerprint(), *B.fingerprint())]
    digest = hashlib.sha256()
    for item in items:
        if getattr(item, "ndim", 0):
            digest.update(json.dumps(item.shape).encode())
            digest.update(np.ascontiguousarray(to_host(item), item.dtype.newbyteorder("<")).data)
        else:
            digest.update(json.dumps(item).encode())
    return digest.hexdigest()


def _responses(problem: Problem, backend: Backend) -> list[list[float]]:
    """What cannot be hashed is told apart by its answer to fixed noise: the answer's size, and a projection of it."""
    assert problem.shape is not None
    answers = []
    for function, shape in [(problem.f, problem.shape), (problem.g, problem.shape)] + [
        (h, B.range_shape) for h, B in problem.terms
    ]:
        if isinstance(function, UserFunction):
            out = backend.zeros(shape)
            answers.append(out)
            if function is problem.f:
                function.gradient_into(backend, out, probe(backend, shape))
            else:
                function.prox_into(backend, out, probe(backend, shape), 1.0)
    for B in problem.operators:
        if B.opaque:
            out = backend.zeros(B.range_shape)
            answers.append(out)
            B.forward_into(backend, out, probe(backend, B.domain_shape))
    return [[backend.norm(answer), backend.dot(answer, probe(backend, answer.shape, 1))] for answer in answers]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is damaged or is not a checkpoint ({error}): delete it, or name another file"
        ) from error


def behaviour_of(path: str | os.PathLike | None) -> Behaviour:
    """Return the behaviour of the release that began a checkpoint, or of this one if there is no such file."""
    return compat.checkpoint_behaviour({} if path is None else read_header(path))


def stored_shape(path: str | os.PathLike) -> tuple[int, ...]:
    """Of the iterate."""
    with _reading(Path(path)), np.load(path, allow_pickle=False) as stored:
        return stored["x"].shape


def read_header(path: str | os.PathLike) -> Header:
    """Empty if there is no such file."""
    if not (path := Path(path)).exists():
        return {}
    with _reading(path):
        with zipfile.ZipFile(path) as archive:
            if (broken := archive.testzip()) is not None:
                raise ValueError(f"{broken} fails its checksum")
        with np.load(path, allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
        if header["format"] in READABLE:
            entries = {key: header[key] for key in _KEYS}
            return entries | {"writer": header.get("writer")} | compat.checkpoint_origin(header)
    raise ValueError(
        f"{path} has checkpoint format {header['format']}, but this tribox_gpu reads up to {FORMAT}: upgrade it"
    )


class Checkpoint:
    def __init__(
        self,
        path: str | os.PathLike,
        problem: Problem,
        method: PaperMethod | None,
        backend: Backend,
        resume_tolerance: float,
    ) -> None:
        self.path = Path(path)
        require_writable(self.path, replace=True)
        self.identity: Header = {
            "problem": _digest(problem, backend),
            "responses": _responses(problem, backend),
            "method": "auto" if method is None else [type(method).__name__, _settings(method)],
            "writer": f"{__version__}, {backend.code_path.partition(',')[0]}",
        }
        self.weights = [h.weight for h in (*(term.h for term in problem.terms), problem.g) if isinstance(h, Norm)]
        self.header = read_header(self.path)
        is_foreign = self.header.get("writer") != self.identity["writer"]
        stored = self.header.get("weights", [])
        has_same_weights = len(stored) == len(self.weights) and np.allclose(stored, self.weights, 1e-12, 0)
        self._tolerance = resume_tolerance if is_foreign and has_same_weights else 0.0
        if self.header:
            self._require_same_run()

    @property
    def _has_same_bits(self) -> bool:
        return self.header["problem"] == self.identity["problem"]

    def _refusal(self) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} is from another problem (data, weights, operators or dtype differ): "
            "delete it, or name another file"
        )

    def _require_same_run(self) -> None:
        stored = self.header["responses"]
        ours = self.identity["responses"]
        alike = len(stored) == len(ours) and all(
            np.allclose(a, b, rtol=1e-4, atol=1e-4 * a[0]) for a, b in zip(stored, ours, strict=True)
        )
        if not alike or not (self._has_same_bits or self._tolerance):
            raise self._refusal()
        if self.header["method"] != self.identity["method"]:
            raise ValueError(
                f"the checkpoint {self.path} is from the method {self.header['method']}, not {self.identity['method']}"
            )

    def _require_same_objective(self, run: Iteration) -> None:
        """Another release or device prepares the data a little otherwise. The run is then tested anew."""
        with _reading(self.path), np.load(self.path, allow_pickle=False) as stored:
            x = stored["x"]
            objective = self.header["history"][-1][1]
        if (x.shape, x.dtype) != (run.x.shape, run.x.dtype):
            raise self._refusal()
        assign(run.x, x)
        if not math.isclose(run.objective(), objective, rel_tol=self._tolerance):
            raise self._refusal()
        self.header["converged at"] = None

    @staticmethod
    def _has_same_state(run: Iteration, stored: Mapping[str, np.ndarray]) -> bool:
        arrays = run.arrays.items()
        return all(name in stored and run.as_kept(name, stored[name]).shape == array.shape for name, array in arrays)

    def restore(self, run: Iteration) -> None:
        if not self._has_same_bits:
            self._require_same_objective(run)
        with _reading(self.path), np.load(self.path, allow_pickle=False) as stored:
            if not self._has_same_bits and not self._has_same_state(run, stored):
                run.warm_start({"ahead": stored["x"], "y0": stored["y0"]})
                return
            for name, array in run.arrays.items():
                saved = run.as_kept(name, stored[name])
                require_shape(saved.shape, array.shape, name)
                assign(array, saved)
            run.restore(self.header["numbers"])

    def save(self, run: Iteration, iteration: int, history: list[list[float]], converged_at: str | None) -> None:
        header: Header = {
            "format": self.header.get("format", FORMAT),  # a run keeps to the format that it began with
            **self.identity,
            **compat.checkpoint_origin(self.header),
            "weights": self.weights,
            "scheme": run.name,
            "iteration": iteration,
        }
        header |= {"numbers": run.numbers(), "history": history, "converged at": converged_at}
        arrays: dict[str, Any] = {name: to_host(array) for name, array in run.arrays.items()}
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)


def _settings(method: PaperMethod) -> dict[str, object]:
    given = {name: value for name, value in vars(method).items() if value is not None}
    return given if method.inner_tol else {"inner": 1, **given}
