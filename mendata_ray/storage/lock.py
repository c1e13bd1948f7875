"""One run at a time in an output folder, with no lock left behind by a run that was killed."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import filelock

from mendata_ray.errors import InputError, MendataError
from mendata_ray.redaction import redact
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_local

BEAT_SECONDS = 2.0
SILENT_BEATS = 5  # a lease that has not moved for this long belongs to a dead run

Check = Callable[[], None]


def exclusive(storage: Storage, output: str) -> AbstractContextManager[Check]:
    """Hold the folder. The function that it yields raises if the hold has been lost."""
    return (_file_lock if is_local(output) else _lease)(storage, output)


def _busy(output: str) -> InputError:
    return InputError(
        f"Another run is using {redact(output)}. Wait for it, stop it, or choose another folder."
    )


@contextmanager
def _file_lock(storage: Storage, output: str) -> Iterator[Check]:
    storage.call("makedirs", f"{output}/state", exist_ok=True)
    lock = filelock.FileLock(Path(output, "state", "lock"))

    def acquire() -> None:
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise _busy(output) from None

    storage.retrying(output, acquire)
    try:
        yield lambda: None
    finally:
        lock.release()


@contextmanager
def _lease(storage: Storage, output: str) -> Iterator[Check]:
    """Object stores have no locks, so the holder keeps rewriting a file. No clocks are compared."""
    url, owner = f"{output}/state/lock", uuid.uuid4().hex.encode()
    stop, lost = threading.Event(), threading.Event()

    def read() -> bytes:
        return storage.read(url) if storage.exists(url) else b""

    def renew() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(MendataError):  # the run's own writes will report a broken store
                if not read().startswith(owner):
                    lost.set()
                    return
                storage.write(url, owner + uuid.uuid4().hex.encode())

    def check() -> None:
        if lost.is_set():
            raise _busy(output)

    seen = read()
    for _ in range(SILENT_BEATS if seen else 0):
        time.sleep(BEAT_SECONDS)
        if read() not in (seen, b""):
            raise _busy(output)
    storage.write(url, owner)
    time.sleep(BEAT_SECONDS / 2)  # of two runs that start together, the later write wins
    if read() != owner:
        raise _busy(output)
    heart = threading.Thread(target=renew, daemon=True)
    heart.start()
    try:
        yield check
    finally:
        stop.set()
        heart.join()
        if not lost.is_set():
            with suppress(MendataError):
                storage.remove(url)
