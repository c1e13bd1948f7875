"""Timing a command, and all that it starts."""

import os
import sys
import tempfile
import time
from contextlib import suppress
from statistics import median
from types import SimpleNamespace

import psutil

TURNS = 3


def spread(values, form):
    values = list(values)
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def timed(*command, check=True, **options):
    """Wall seconds, the output, and the peak of the memory that cannot be given back."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    os.sync()
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        words = [sys.executable, *map(str, command)]
        with psutil.Popen(words, stdout=log, stderr=log, **options) as top:
            while top.poll() is None:
                with suppress(psutil.Error):
                    family = [part.memory_info() for part in (top, *top.children(recursive=True))]
                    peak = max(peak, sum(memory.rss - memory.shared for memory in family))
                with suppress(psutil.TimeoutExpired):
                    top.wait(0.5)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    if check and top.returncode:
        sys.exit(output)
    return SimpleNamespace(seconds=seconds, peak=peak, output=output)
