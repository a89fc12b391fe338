"""The progress display of a run."""

import sys
import time


class Progress:
    """Steps done and time left, on standard error.

    A terminal gets one line that is rewritten. A log, which is all that a rank under mpirun has,
    gets plain lines at growing intervals.

    Args:
        first: The step at which the run starts.
        last: The step at which it ends.
        quiet_for: The seconds before anything is shown.
    """

    def __init__(self, first: int, last: int, quiet_for: float):
        self._first, self._last = first, last
        self._started, self._due = time.monotonic(), quiet_for
        self._shown = False

    def update(self, step: int, t: float) -> None:
        """Show the state after a step, if it is time to."""
        elapsed, done = time.monotonic() - self._started, step == self._last
        if elapsed < self._due and not (done and self._shown):
            return
        left = elapsed * (self._last - step) / (step - self._first)
        clock = f"took {_clock(elapsed)}" if done else f"{_clock(left)} left"
        line = f"step {step}/{self._last}, t = {t:.4g}, {clock}"
        if sys.stderr.isatty():
            print(f"\r{line}\x1b[K", end="\n" * done, file=sys.stderr, flush=True)
            self._due = elapsed + 0.2
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = elapsed + min(max(5, elapsed / 2), 120)
        self._shown = True


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
