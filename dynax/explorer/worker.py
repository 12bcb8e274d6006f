"""The one thread that computes. The page stays responsive, and only its newest wish is met."""

import threading
from collections.abc import Callable, Hashable
from time import monotonic

from dynax.progress import Report

Job = Callable[[Report], None]
_PAUSE = 0.15  # seconds between two reports to a page


class Superseded(BaseException):
    """Not an Exception, which a solver might catch."""


class Worker:
    """A quick job goes first, and also between the steps of a slow one."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, tuple[Job, Report, bool]] = {}
        self._signal, self._is_stopped = threading.Condition(), False
        threading.Thread(target=self._serve, daemon=True).start()

    def submit(self, lane: Hashable, job: Job, report: Report, is_quick: bool = False) -> None:
        """It replaces any earlier job of this lane, waiting or running."""
        with self._signal:
            self._waiting[lane] = job, report, is_quick
            self._signal.notify()

    def stop(self) -> None:
        with self._signal:
            self._is_stopped = True
            self._signal.notify()

    def _run_next(self, only_quick: bool) -> None:
        with self._signal:
            lanes = sorted(self._waiting, key=lambda lane: not self._waiting[lane][2])
            if not lanes or (only_quick and not self._waiting[lanes[0]][2]):
                return
            job, report, is_quick = self._waiting.pop(lanes[0])
        reported_at, stage = monotonic(), ""

        def between_steps(share: float | None, description: str | None = None) -> None:
            nonlocal reported_at, stage
            if lanes[0] in self._waiting or self._is_stopped:
                raise Superseded
            if self._waiting and not is_quick:
                self._run_next(only_quick=True)
            stage = description or stage
            if (share is not None or description) and monotonic() - reported_at > _PAUSE:
                reported_at = monotonic()
                report(share, stage)

        try:
            job(between_steps)
        except Superseded:
            return

    def _serve(self) -> None:
        while not self._is_stopped:
            with self._signal:
                self._signal.wait_for(lambda: self._waiting or self._is_stopped)
            self._run_next(only_quick=False)
