"""Threads of our own and of BLAS, within whatever limit the user has put on the latter."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """The user's limit. A library that was built without threads, as Aer's is, tells nothing."""
    threaded = [each for each in _libraries() if getattr(each, "threading_layer", "") != "disabled"]
    return min((library.num_threads for library in threaded), default=1)


class _OneThread:
    """Holds BLAS to one thread for as long as any of the caller's threads is inside."""

    def __init__(self) -> None:
        self._lock, self.users = Lock(), 0
        self._limits: list[int] = []  # the user's, which come back afterwards

    def __enter__(self) -> None:
        with self._lock:
            if not self.users:
                self._limits = [library.num_threads for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self.users -= 1
            if not self.users:
                for library, limit in zip(_libraries(), self._limits, strict=True):
                    library.set_num_threads(limit)


_ONE_THREAD = _OneThread()


def is_on_one_thread() -> bool:
    """Whether some caller is inside `one_thread`, so that no BLAS has threads to wake."""
    return _ONE_THREAD.users > 0


def one_thread() -> AbstractContextManager[None]:
    """A context in which every BLAS library of the process uses one thread."""
    return _ONE_THREAD


def threads_for(dim: int) -> AbstractContextManager[None]:
    """For a loop over matrices of this size. Up to 256, waking threads costs more than it saves."""
    return _ONE_THREAD if 32 <= dim <= 256 else nullcontext()
