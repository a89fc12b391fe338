"""A checkpoint when a batch system ends the job."""

import contextlib
import signal
from collections.abc import Iterable, Iterator
from typing import Any

from mpi4py import MPI

from basix_masslump import wave
from basix_masslump._drafts import PathLike
from basix_masslump._parallel import collective_errors
from basix_masslump.io._checkpoints._records import idle
from basix_masslump.io._checkpoints._state import space_of, write_checkpoint
from basix_masslump.io._files import check_writable


class _Signalled(SystemExit):
    """What the run raises on all ranks when one has had a signal."""


@contextlib.contextmanager
def checkpoint_on_signal(
    path: PathLike, stepper: "wave.Dablain", signals: int | Iterable[int] = signal.SIGTERM
) -> Iterator[None]:
    """Within a `with` block, answer a signal by writing a checkpoint and exiting. Collective.

    The signal may reach any of the ranks. `run`, or a loop over the stepper, then stops on all of
    them between two steps. Other code in the block goes on until the next step or the block's end.
    Without a signal nothing is written. The earlier handlers are restored afterwards.

    Args:
        path: The checkpoint. That it can be written is checked at once.
        stepper: The run.
        signals: One signal or several.

    Raises:
        SystemExit: On every rank, after the checkpoint, with the status 128 + the signal's number.
    """
    comm = space_of(stepper, "checkpoint_on_signal").mesh.comm
    check_writable(path, comm)
    received: list[int] = []
    numbers: Iterable[Any] = [signals] if isinstance(signals, int | str) else signals
    running = True

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if running:
            stepper.interrupt(_Signalled(128 + number))

    with contextlib.ExitStack() as handlers:
        with collective_errors(comm):
            for number in numbers:
                handlers.callback(signal.signal, number, _install(number, note))
        with contextlib.suppress(_Signalled):
            yield
        running = False
        if first := comm.allreduce(received[0] if received else 0, MPI.MAX):
            # An interrupt may still be waiting, and must not outlive the block.
            with contextlib.suppress(_Signalled):
                idle(stepper)
            write_checkpoint(path, stepper)
            raise SystemExit(128 + first)
    if received:  # It came as the block ended, and is for the earlier handler.
        signal.raise_signal(received[0])


def _install(number: int, handler: Any) -> Any:
    """Set a signal's handler, and return the one to put back."""
    try:
        earlier = signal.signal(number, handler)
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot handle the signal {number!r}: {error}. Name one that a process can catch, "
            "such as signal.SIGTERM, and call this from the main thread."
        ) from error
    return signal.SIG_DFL if earlier is None else earlier
