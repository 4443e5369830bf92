"""A child process inherits locks, but not the threads that would release them."""

import functools
import os
import sys
import threading


def _renew_locks() -> None:
    """Before Python 3.12, a `cached_property` computes under one lock for all instances of its class."""
    package = __name__.split(".")[0]
    modules = [module for name, module in list(sys.modules.items()) if name.split(".")[0] == package]
    classes = {cls for module in modules for cls in vars(module).values() if isinstance(cls, type)}
    for cls in classes:
        for member in vars(cls).values():
            if isinstance(member, functools.cached_property):
                member.lock = threading.RLock()  # type: ignore[attr-defined]


def renew_locks_after_fork() -> None:
    if sys.version_info < (3, 12) and hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_renew_locks)
