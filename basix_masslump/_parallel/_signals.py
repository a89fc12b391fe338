"""Holding signals back, so that Ctrl-C and its kin never land in the middle of a step."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self


class HeldSignals:
    """A context in which the signals that Python handles wait until `deliver`, or until its end.

    A third Ctrl-C gets through at once, for a run that hangs. It can be entered again and again.

    Attributes:
        pending: The signals that wait, each with the frame that it interrupted.
    """

    def __init__(self) -> None:
        main = threading.current_thread() is threading.main_thread()
        self._numbers = [
            n for n in signal.valid_signals() if main and callable(signal.getsignal(n))
        ]
        self._handlers: dict[int, Callable] = {}
        self.pending: list[tuple[int, Any]] = []

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._numbers:
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._note:  # A callback may have set its own.
                signal.signal(number, handler)
        try:
            self.deliver()
        finally:
            self._handlers = {}

    def deliver(self) -> None:
        """Call the handlers of the signals that wait. If one raises, its repeats are dropped."""
        while self.pending:
            number, frame = self.pending[0]
            self.pending = [entry for entry in self.pending if entry[0] != number]
            self._handlers[number](number, frame)

    def _note(self, number: int, frame: Any) -> None:
        self.pending.append((number, frame))
        if sum(n == signal.SIGINT for n, _ in self.pending) >= 3:
            self.deliver()
