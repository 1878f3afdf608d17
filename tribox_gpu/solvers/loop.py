"""The loop around a method's step: checks, history, callbacks, graphs and periodic saves."""

import math
import time
from collections.abc import Callable
from typing import Any

from ..backend.arrays import is_boolean
from ..errors import DivergenceError
from .checkpoint import Checkpoint
from .console import Bar, DeferredInterrupt
from .iteration import Iteration, ratio
from .result import Progress

HISTORY = ("iteration", "objective", "residual", "seconds")
SAVE_SECONDS = 30.0
_ROUNDING_LEVEL = 3e-3  # no residual above this is put down to float32
_RUNAWAY = 1e10  # growth of ||x|| since the first check


class Loop:
    def __init__(
        self,
        run: Iteration,
        stop: str,
        tol: float,
        callback: Callable[[Progress], Any] | None,
        checkpoint: Checkpoint | None,
        started: float,
    ) -> None:
        self.run, self.stop, self.tol, self.callback, self.checkpoint = run, stop, tol, callback, checkpoint
        self.started = self.saved = started
        self.iteration, self.reason = 0, ""
        self.history: list[list[float]] = []
        self.whole = True  # False while a step is half done
        self._graph: Callable[[], None] | None = None
        self._warmed_up = self._measured = False
        self._first_size = 0.0
        self._change = math.inf
        if checkpoint and checkpoint.header:
            checkpoint.restore(run)
            self.iteration, self.history = checkpoint.header["iteration"], checkpoint.header["history"]
            self.started -= self.history[-1][3] if self.history else 0
            if checkpoint.header["converged at"] == stop and self.history[-1][2] <= tol:
                self.reason = "converged"

    def until(self, max_iter: int, progress: bool | None) -> None:
        with Bar(progress, max_iter, "it") as bar, DeferredInterrupt() as interrupt:
            try:
                while not self.reason and self.iteration < max_iter:
                    self._advance(max_iter, interrupt)
                    bar.show(self.iteration, f"residual {self.history[-1][2]:.1e}, tol {self.tol:.0e}")
                    if not self.reason and time.perf_counter() - self.saved > SAVE_SECONDS:
                        self._save()
            except KeyboardInterrupt:
                interrupt.pressed = True
        self.reason = "interrupted" if interrupt.pressed else self.reason or "max_iter"
        if not self.history or self.history[-1][0] != self.iteration:
            self._record(math.inf)
        if self.whole:
            self._save()

    def _advance(self, max_iter: int, interrupt: DeferredInterrupt) -> None:
        """Go to the next check, and make it. Checks fall on multiples of the interval however the run is cut up."""
        run = self.run
        steps = min(run.interval - self.iteration % run.interval, max_iter - self.iteration)
        unwatched = self.callback is None and self.stop == "optimality"
        if run.be.on_gpu and run.capturable and unwatched and steps == run.interval:
            self._replay()
        else:
            for left in range(steps, 0, -1):
                last = left == 1 or interrupt.pressed
                self._step(measured=last)
                if not unwatched:
                    self._watch()
                if last or self.reason:
                    break
        self.whole = False
        # A step after which a callback stops the run was not known to be the last, so it was not measured.
        residual = run.residual() if self.stop == "optimality" and self._measured else self._change
        self._require_bounded()
        self._record(residual)
        if self.stop == "optimality" and self.tol and residual <= self.tol:
            self.reason = "converged"
        elif self._has_stalled():
            self.reason = self.reason or "stalled"
        if self.iteration % run.interval == 0 and run.adapt(self.iteration):
            self._graph = None  # it holds the old step sizes
        self.whole = True
        if interrupt.pressed:
            self.reason = "interrupted"

    def _step(self, measured: bool) -> None:
        run, self.whole, self._measured = self.run, False, measured
        if self.stop == "change":
            run.be.copy(run.spare("previous"), run.x)
        run.measured_step() if measured else run.step()
        self.iteration += 1
        self.whole = True

    def _watch(self) -> None:
        run = self.run
        if self.stop == "change":
            previous = run.spare("previous")
            size = run.be.norm(previous)
            self._change = ratio(run.be.distance(run.x, previous), size)
            if self.tol and self._change <= self.tol and (size or self.iteration >= run.interval):
                self.reason = "converged"
        if self.callback is not None:
            answer = self.callback(Progress(run, self.iteration))
            if is_boolean(answer) and answer:
                self.reason = self.reason or "callback"

    def _replay(self) -> None:
        run, self.whole, self._measured = self.run, False, True

        def block() -> None:
            for _ in range(run.interval - 1):
                run.step()
            run.measured_step()

        if self._warmed_up and self._graph is None:
            self._graph = run.be.record(block)
        (self._graph or block)()  # the first block compiles and allocates, which a capture must not
        self._warmed_up = True
        self.iteration += run.interval

    def _has_stalled(self) -> bool:
        """Whether rounding has taken over: the residual is small, and the run's second half did not lower it."""
        if self.iteration % 1000 or self.run.be.dtype.itemsize > 4 or self.stop != "optimality" or not self.tol:
            return False
        residuals, half = [entry[2] for entry in self.history], len(self.history) // 2
        return min(residuals[:half], default=math.inf) <= min(*residuals[half:], _ROUNDING_LEVEL)

    def _record(self, residual: float) -> None:
        objective = self.run.problem.value_on(self.run.be, self.run.x)
        self.history.append([self.iteration, objective, residual, time.perf_counter() - self.started])

    def _require_bounded(self) -> None:
        size = self.run.be.norm(self.run.x)
        self._first_size = self._first_size or size
        if not size <= _RUNAWAY * self._first_size or size == math.inf:
            raise self.divergence()

    def divergence(self) -> DivergenceError:
        causes = "; ".join(self.run.suspects()) or (
            "an adjoint is not the transpose, a norm or Lipschitz constant is too small, "
            "a function returns NaN, or the objective has no minimum"
        )
        return DivergenceError(f"{self.run.name} diverged by iteration {self.iteration}. Likely cause: {causes}")

    def _save(self) -> None:
        if self.checkpoint:
            converged_at = self.stop if self.reason == "converged" else None
            self.checkpoint.save(self.run, self.iteration, self.history, converged_at)
        self.saved = time.perf_counter()
