"""Joining or starting Ray."""

import logging
import os
import secrets
import shutil
import socket
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import ray

from mendata_ray.errors import InputError, MendataError

LONGEST_TMPDIR = 36  # characters
TESTED_RAY = "2.61"
# Ray reads these from the environment when it is imported, and has no public way to set them later.
_READ_AT_IMPORT = {"ENABLE_RAY_CLUSTER": False, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False}
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
# For a machine that is shared. At Ray's niceness of 15 any busy neighbour starves a worker, and a
# thread that spins while it waits takes the core from the one that it is waiting for.
_SHARING = {"RAY_worker_niceness": "0", "OMP_WAIT_POLICY": "passive"}
_is_private = False


def worker_environment() -> dict[str, Any]:
    """Ray's `runtime_env`. A private Ray needs none, which saves a second at each start."""
    return {} if _is_private else {"env_vars": _sharing()}


def _sharing() -> dict[str, str]:
    return {name: os.environ.get(name, value) for name, value in _SHARING.items()}


@contextmanager
def connected(address: str | None = None) -> Iterator[None]:
    """Use the Ray that this process has, else the one at `address`, else a private one."""
    if ray.is_initialized():
        yield
        return
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    try:
        if address == "local":
            with _private_ray():
                yield
        else:
            _join(address)
            yield
    finally:
        ray.shutdown()


def _join(address: str) -> None:
    host, _, port = address.rpartition("://")[2].rpartition(":")
    try:
        if port.isdigit():  # Ray itself would keep trying for minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
        ray.init(address, **_QUIET)
    except Exception as error:  # Ray raises every kind, the plain one too
        raise InputError(
            f"Ray cannot be reached at {address} ({error}). Check the address and the cluster's "
            "token, or leave the address out to run on this machine."
        ) from None


@contextmanager
def _private_ray() -> Iterator[None]:
    """Loopback only, with no dashboard, telemetry or cloud probes.

    A Ray head asks cloud metadata addresses where it is, unless ~/ray_bootstrap_config.yaml
    exists. So it gets a home with that file, and links to everything in the real one.
    """
    global _is_private
    with tempfile.TemporaryDirectory(prefix="mendata-home-") as folder:
        home = Path(folder)
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        (home / ".ray").mkdir(0o700)  # Ray refuses a link here
        _lend_token(home)
        for entry in Path.home().glob("*"):
            with suppress(OSError):
                (home / entry.name).symlink_to(entry)
        private = _sharing() | {
            "HOME": folder,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_enable_output_error_log_if_still_retry": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # means loopback, on Linux too
            "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        }
        # Ray's sockets lie in its folder, and their paths must be short.
        if len(tempfile.gettempdir()) > LONGEST_TMPDIR and "RAY_TMPDIR" not in os.environ:
            private["RAY_TMPDIR"] = "/tmp"
        try:
            with _setting(os.environ, private), _read_again(_READ_AT_IMPORT):
                ray.init("local", include_dashboard=False, **_QUIET)
        except BaseException as error:
            _stop_half_started(error)
            if not isinstance(error, Exception):  # a timeout is a plain Exception
                raise
            raise _not_started(error) from None
        _is_private = True
        try:
            yield
        finally:
            _is_private = False
            ray.shutdown()  # while its home still exists


def _not_started(error: Exception) -> MendataError:
    cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
    return MendataError(
        f"Ray did not start on this machine: {cause}. If the machine is busy or short of memory, "
        "repeat the command when it is less so. Or run `ray start --head` and give its address."
    )


def _stop_half_started(error: BaseException) -> None:
    """`ray.shutdown` knows a node only once it is up. Until then only the traceback leads to it."""
    import psutil  # type: ignore[import-untyped]  # Ray brings its own

    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    started: Any = next(filter(None, (getattr(x, "all_processes", None) for x in owners)), {})
    doomed = []
    for info in (info for infos in started.values() for info in infos):
        with suppress(psutil.Error):
            if info.process.poll() is None:
                (process := psutil.Process(info.process.pid)).suspend()  # so it starts no more
                doomed.append(process)
                doomed += process.children(recursive=True)
    for process in doomed:
        with suppress(psutil.Error):
            process.kill()  # Ray's reaper would answer a gentler signal by ending this process too
    psutil.wait_procs(doomed, timeout=5)
    ray.shutdown()


def _read_again(constants: Mapping[str, Any]) -> AbstractContextManager[None]:
    held = getattr(sys.modules.get("ray._private.ray_constants"), "__dict__", {})
    if moved := [name for name in constants if name not in held]:
        warnings.warn(
            f"Ray {ray.__version__} has no {moved[0]}, so the private Ray may listen beyond this "
            f"machine. Install Ray {TESTED_RAY}, or start Ray yourself and give its address.",
            stacklevel=1,
        )
    return _setting(held, {name: value for name, value in constants.items() if name in held})


def _lend_token(private_home: Path) -> None:
    """The user has one token for all Rays, even if two first runs start at the same moment."""
    token = Path.home() / ".ray" / "auth_token"
    with suppress(OSError):  # it exists, or the home is read-only and Ray will make its own
        token.parent.mkdir(0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", buffering=1, dir=token.parent) as draft:
            print(secrets.token_hex(32), file=draft)
            os.link(draft.name, token)
    with suppress(OSError):
        shutil.copy2(token, private_home / ".ray" / "auth_token")


@contextmanager
def _setting(target: MutableMapping[str, Any], values: Mapping[str, Any]) -> Iterator[None]:
    before = {name: target[name] for name in values if name in target}
    target.update(values)
    try:
        yield
    finally:
        for name in values:
            del target[name]
        target.update(before)
