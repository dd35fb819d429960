"""Work on another thread, while the window stays alive."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

Progress = Callable[[int, int], None]

_POLL_MS = 30


class Cancelled(Exception):
    """The work was no longer wanted."""


class Worker(QObject):
    """Runs one job at a time. The thread touches nothing of Qt's: a timer looks after it."""

    progressed = Signal(int, int)
    failed = Signal(Exception)
    busy_changed = Signal(bool)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._pool = ThreadPoolExecutor(1, "flimgrid")
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._stop = stop = threading.Event()
        self._progress = (0, 0)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        # Python waits for the thread before it exits.
        self.destroyed.connect(lambda: stop.set())
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.cancel)

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    def start(self, work: Callable[[Progress], Any], then: Callable[[Any], None]) -> None:
        """`then` gets what `work` returns, in the window's thread. An earlier job is forgotten."""
        if self._job:
            self._job[0].cancel()
        self._stop.clear()
        self._progress = (0, 0)
        self._job = self._pool.submit(work, self._hear), then
        self._timer.start(_POLL_MS)
        self.busy_changed.emit(True)

    def cancel(self) -> None:
        self._stop.set()

    def _hear(self, done: int, total: int) -> None:
        if self._stop.is_set():
            raise Cancelled
        self._progress = (done, total)

    def _poll(self) -> None:
        self.progressed.emit(*self._progress)
        if self._job is None or not self._job[0].done():
            return
        (future, then), self._job = self._job, None
        self._timer.stop()
        self.busy_changed.emit(False)
        if error := future.exception():
            self.failed.emit(error)
        else:
            then(future.result())
