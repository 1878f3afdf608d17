"""The loop around a method's step: checks, history, callbacks, graphs and periodic saves."""

import math
import time
from collections.abc import Callable

from ..backend.arrays import is_boolean
from ..errors import DivergenceError
from .checkpoint import Checkpoint
from .console import Bar, DeferredInterrupt
from .iteration import Iteration, ratio
from .result import Progress

HISTORY = ("iteration", "objective", "residual", "seconds")
SAVE_SECONDS = 30.0
_ROUNDING_LEVEL = 3e-3  # no residual above this is put down to float32
_SETTLING = 10  # iterations in which an objective may still rise
_RUNAWAY = 1e10  # growth of ||x|| since the first check


class Loop:
    def __init__(
        self,
        run: Iteration,
        stop: str,
        tol: float,
        callback: Callable[[Progress], object] | None,
        checkpoint: Checkpoint | None,
        started: float,
    ) -> None:
        self.stop = stop
        self.tol = tol
        self.callback = callback
        self.checkpoint = checkpoint
        self.watched = callback is not None or stop != "optimality"  # at every step
        self._take_on(run)
        self.started = self.saved = started
        self.iteration = 0
        self.reason = ""
        self.history: list[list[float]] = []
        self.whole = True  # False while a step is half done
        self._measured = False
        self._first_size = 0.0
        self._change = math.inf
        if checkpoint and checkpoint.header:
            checkpoint.restore(run)
            self.iteration = checkpoint.header["iteration"]
            self.history = checkpoint.header["history"]
            run.resume_at(self.iteration)
            self.started -= self.history[-1][3] if self.history else 0
            if checkpoint.header["converged at"] == stop and self.history[-1][2] <= tol:
                self.reason = "converged"

    def _take_on(self, run: Iteration) -> None:
        self.run = run
        self._replays = run.backend.on_gpu and run.capturable and not self.watched
        if self._replays:
            run.repeater = run.backend.repeater()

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
            self._record(self.run.objective(), math.inf)
        if self.whole:
            self._save()

    def _advance(self, max_iter: int, interrupt: DeferredInterrupt) -> None:
        """Go to the next check, and make it. Checks fall on the same iterations however the run is cut up."""
        run = self.run
        due = run.next_check(self.iteration)
        self._steps_until(min(due, max_iter), interrupt)
        self.whole = False
        # A step after which a callback stops the run was not known to be the last, so it was not measured.
        optimality = self.stop == "optimality" and self._measured
        check = run.check(self.iteration, optimality)
        self._require_bounded(float(check.size))
        residual = float(check.residual) if optimality else self._change
        if optimality and not run.g.convex:
            residual = self._recent_gain(float(check.objective))
        self._record(float(check.objective), residual)
        if self.stop == "optimality" and self.tol and residual <= self.tol:
            self.reason = "converged"
        elif self._has_stalled():
            self.reason = self.reason or "stalled"
        if self.iteration == due:
            run.repeater.stale |= run.adapt(self.iteration, check, self.tol)
            successor = run if self.reason else run.successor(self.iteration)
            if successor is not run:
                self._take_on(successor)
        self.whole = True
        if interrupt.pressed:
            self.reason = "interrupted"

    def _steps_until(self, end: int, interrupt: DeferredInterrupt) -> None:
        blocks, left_over = divmod(end - self.iteration, self.run.interval)
        if self._replays and not left_over:
            self._replay(blocks)
            return
        while self.iteration < end and not self.reason:
            if interrupt.pressed:
                end = self.iteration + 1
            self._step(measured=self.iteration + 1 == end)
            if self.watched:
                self._watch()

    def _step(self, measured: bool) -> None:
        run = self.run
        self.whole = False
        self._measured = measured
        if self.stop == "change":
            run.backend.copy(run.spare("previous"), run.x)
        run.before_step(self.iteration)
        run.measured_step() if measured else run.step()
        self.iteration += 1
        self.whole = True

    def _watch(self) -> None:
        run = self.run
        if self.stop == "change":
            previous = run.spare("previous")
            length = run.backend.lazy.norm(previous)
            change = run.backend.lazy.distance(run.x, previous)
            size = float(length)
            self._change = ratio(float(change), size)
            if self.tol and self._change <= self.tol and (size or self.iteration >= run.interval):
                self.reason = "converged"
        if self.callback is not None:
            answer = self.callback(Progress(run, self.iteration))
            if is_boolean(answer) and answer:
                self.reason = self.reason or "callback"

    def _replay(self, blocks: int) -> None:
        run = self.run
        self.whole = False
        self._measured = True

        def block() -> None:
            for _ in range(run.interval - 1):
                run.step()
            run.measured_step()

        run.repeater.run(block, blocks)
        self.iteration += blocks * run.interval

    def _recent_gain(self, objective: float) -> float:
        """In place of the optimality conditions, which a problem that is not convex may never meet: iterates can
        wander among minima that are equally good. It is what the last third of the run took off the objective."""
        earlier = [entry[1] for entry in self.history if _SETTLING <= entry[0] <= 0.7 * self.iteration]
        return ratio(max(earlier[-1] - objective, 0.0), objective) if earlier else math.inf

    def _has_stalled(self) -> bool:
        """Whether rounding has taken over: the residual is small, and the run's second half did not lower it."""
        if self.iteration % 1000 or self.run.backend.dtype.itemsize > 4 or self.stop != "optimality" or not self.tol:
            return False
        residuals = [entry[2] for entry in self.history if entry[0] > self.run.began]
        half = len(residuals) // 2
        return min(residuals[:half], default=math.inf) <= min(*residuals[half:], _ROUNDING_LEVEL)

    def _record(self, objective: float, residual: float) -> None:
        self.history.append([self.iteration, objective, residual, time.perf_counter() - self.started])

    def _require_bounded(self, size: float) -> None:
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
