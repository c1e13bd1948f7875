"""What a store's exception means, whichever library raised it."""

import errno
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Self

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
LONGEST_PAUSE = 300  # seconds, whatever a server asks for
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)
_STATUS_NAMES = ("status", "status_code", "code")
_LIBRARIES = (  # the start of their names
    *("aiohttp", "aiobotocore", "botocore", "azure", "gcsfs", "google", "fsspec", "ftplib"),
    *("httpx", "httpcore", "huggingface_hub", "requests", "urllib3"),
)


@dataclass(frozen=True)
class Failure:
    error: BaseException

    @classmethod
    def of(cls, raised: BaseException) -> Self | None:
        """None if it is no failure of a store."""
        failure, cause = cls(raised), raised.__cause__
        # fsspec reports any HTTP failure, a busy server too, as a missing file.
        hidden = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
        if cause and hidden and cls(cause).status != 404:
            failure = cls(cause)
        is_known = type(failure.error).__module__.startswith(_LIBRARIES)
        return failure if is_known or isinstance(failure.error, OSError) else None

    @property
    def status(self) -> int | None:
        if str(self.error).startswith("Forbidden: "):  # gcsfs has it in words alone
            return 403
        holders = (self.error, getattr(self.error, "response", None))
        found = (getattr(x, name, None) for x in holders for name in _STATUS_NAMES)
        return next((status for status in found if isinstance(status, int)), None)

    @property
    def is_lasting(self) -> bool:
        return isinstance(self.error, _LASTING) or self.status in (401, 403, 404)

    @property
    def is_refusal(self) -> bool:
        """Servers have many ways to say that they have no such file."""
        return self.is_lasting or (self.status in range(400, 500) and self.status not in (408, 429))

    @property
    def is_bad_request(self) -> bool:
        return self.status == 400 or getattr(self.error, "errno", None) == errno.EINVAL

    @property
    def is_full(self) -> bool:
        return getattr(self.error, "errno", None) in FULL

    def describe(self, url: str) -> str:
        error = self.error
        words = getattr(error, "strerror", None) or " ".join(
            f"{type(error).__name__} {error}".split()
        )
        cause = "no such file or folder" if isinstance(error, FileNotFoundError) else words
        return f"{getattr(error, 'filename', None) or url}: {cause}"

    def pause(self, attempt: int) -> float:
        """Seconds to wait after this attempt: ever longer, and at least what the server asks."""
        asked = _asked(self.error) or _asked(self.error.__cause__)
        return min(max(min(0.25 * 2**attempt, 30), asked), LONGEST_PAUSE)


def _asked(error: Any) -> float:
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore
        headers = response.get("ResponseMetadata", {}).get("HTTPHeaders")
    else:
        headers = getattr(error, "headers", None) or getattr(response, "headers", None)
    headers = {name.lower(): value for name, value in (headers or {}).items()}
    return max(_retry_after(headers.get("retry-after", "")), _reset(headers.get("ratelimit", "")))


def _retry_after(value: str) -> float:
    with suppress(ValueError, TypeError):
        if value.strip().isdigit():
            return int(value)
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    return 0


def _reset(value: str) -> float:
    """`"api";r=0;t=55`: no requests remain for 55 s. A quota with some left is no cause to wait."""
    quotas = (dict(re.findall(r";\s*([rt])\s*=\s*([0-9]+)", one)) for one in value.split(","))
    return max((int(quota.get("t", 0)) for quota in quotas if quota.get("r") == "0"), default=0)
