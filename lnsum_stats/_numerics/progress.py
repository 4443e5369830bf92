"""A bar on stderr for long work.

A public call opens `Progress.watching`, and the loops below it report to `advance` without knowing who watches.
"""

import sys
import time
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

# Seconds of work before a bar appears unasked.
_PATIENCE = 1.0


@dataclass(eq=False)
class Progress:
    """If `show` is None, only long work gets a bar, and only in a terminal or a notebook."""

    show: bool | None = None
    label: str = "lnsum"
    has_advised: bool = False

    def watching(self) -> AbstractContextManager[None]:
        """The outermost watcher of a thread decides, so a fit has one bar for all its laws."""
        return _Work(self, time.monotonic()) if _watched.get() is None else nullcontext()


@dataclass(eq=False)
class _Work:
    progress: Progress
    start: float
    done: int = 0
    bar: Any = None

    def __enter__(self) -> None:
        self._token = _watched.set(self)

    def __exit__(self, *_: object) -> None:
        _watched.reset(self._token)
        if self.bar is not None:
            self.bar.close()

    @property
    def is_shown(self) -> bool:
        if self.progress.show is not None:
            return self.progress.show
        return time.monotonic() - self.start > _PATIENCE and _is_interactive()


_watched: ContextVar[_Work | None] = ContextVar("watched", default=None)


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def advance(done: int, ahead: int = 0, advice: str = "") -> None:
    """Count `done` more evaluations, with about `ahead` to come. Long work prints `advice`, once per `Progress`."""
    if (work := _watched.get()) is None:
        return
    work.done += done
    if work.bar is None:
        if sys.stderr is None or not work.is_shown:
            return
        from tqdm import tqdm

        options = {"unit": " evaluations", "unit_scale": True, "leave": False, "miniters": 0}
        work.bar = tqdm(desc=work.progress.label, initial=work.done, file=sys.stderr, **options)
    if done:
        work.bar.total = work.done + ahead if ahead else None
    work.bar.update(work.done - work.bar.n)
    if advice and not work.progress.has_advised and time.monotonic() - work.start > _PATIENCE:
        work.progress.has_advised = True
        work.bar.write(f"{work.progress.label}: {advice}", file=sys.stderr)
