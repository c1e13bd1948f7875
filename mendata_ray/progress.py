"""Progress on stderr: bars on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

LINE_SECONDS = 15


class Progress:
    def __init__(self, shown: bool = True) -> None:
        self.shown = shown
        self.seconds: dict[str, float] = {}

    def say(self, line: str) -> None:
        if self.shown:
            tqdm.write(line, file=sys.stderr)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self.seconds[name] = round(self.seconds.get(name, 0) + time.monotonic() - start, 3)

    @contextmanager
    def phase(self, name: str, total: int, unit: str) -> Iterator[Callable[[int], object]]:
        """Yields a function to call with each amount that is done."""
        start = last = time.monotonic()
        done, scaled = 0, unit == "B"

        def advance(amount: int) -> None:
            nonlocal done, last
            done, now = done + amount, time.monotonic()
            if done >= total or now - last > LINE_SECONDS:
                last = now
                layout = name + ": {percentage:.0f}% in {elapsed}, {rate_fmt}, {remaining} left"
                self.say(
                    tqdm.format_meter(
                        done, total, now - start, unit=unit, unit_scale=scaled, bar_format=layout
                    )
                )

        with self.timing(name):
            if self.shown and sys.stderr.isatty():
                with tqdm(desc=name, total=total, unit=unit, unit_scale=scaled) as bar:
                    yield bar.update
            else:
                yield advance

    @contextmanager
    def counter(self, name: str, limit: int, done: int) -> Iterator[Callable[[str], None]]:
        """For steps that may stop short of their limit. Yields a function to describe each."""
        on_terminal = self.shown and sys.stderr.isatty()
        with tqdm(
            desc=name, total=limit, initial=done, unit="round", disable=not on_terminal
        ) as bar:

            def report(line: str) -> None:
                nonlocal done
                done += 1
                bar.set_postfix_str(line, refresh=False)
                bar.update()
                if not on_terminal:
                    self.say(f"round {done} of at most {limit}: {line}")

            yield report
            bar.total = done
