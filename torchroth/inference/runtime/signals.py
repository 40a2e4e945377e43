"""Hold back the signals that end a job until the chains can be saved."""

import signal
import threading
from typing import Any

HELD = tuple(getattr(signal, n) for n in ("SIGUSR2", "SIGTERM", "SIGINT") if hasattr(signal, n))


class HeldSignals:
    """While open, signals are only noted. Each then goes to the handler that it would have met,
    so SIGTERM still ends the process and submitit still requeues the job.

    Python lets only the main thread set handlers. In any other, nothing is held.
    """

    def __init__(self) -> None:
        self.pending: set[int] = set()
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():
            for number in HELD:
                # None is a handler set outside Python, which could not be put back.
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self.release(set(self.pending))

    def release(self, numbers: set[int]) -> None:
        """Let these signals take effect. If the process lives on, they are held again."""
        self.pending -= numbers
        for number in HELD:
            if number in numbers and number in self._previous:
                current = signal.signal(number, self._previous[number])
                try:
                    signal.raise_signal(number)
                finally:
                    signal.signal(number, current)

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGINT and number in self.pending:
            self.release({number})  # a second Ctrl-C does not wait
        else:
            self.pending.add(number)
