import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from basix_masslump import io, wave
from helpers.systems import bump, space, uniform


def problem():
    V = space(2, 2, 3)
    system, receivers = uniform(V), wave.Receivers(V, [(0.6, 0.3)])
    return lambda: wave.Dablain(system, (0, 0.4), dt=0.01, u0=bump(V)), receivers


@pytest.fixture(scope="module")
def case():
    new, receivers = problem()
    return new, receivers, new().run(receivers)


@pytest.fixture
def earlier():
    """The signals that reach the handler which was there before."""
    seen = []
    before = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    yield seen
    signal.signal(signal.SIGTERM, before)


def check_resumes(path, case, steps):
    new, receivers, expected = case
    stepper = new()
    io.read_checkpoint(path, stepper)
    assert stepper.step in steps
    assert np.allclose(stepper.run(receivers).values, expected.values, rtol=0, atol=1e-14)


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("how", ["run", "loop", "after", "caught"])
def test_a_signal_gives_a_checkpoint_and_an_exit(comm, folder, case, earlier, how, everywhere):
    stepper, path = case[0](), folder / "run"

    def send(*_):
        if stepper.step == 10 and (everywhere or comm.rank == comm.size - 1):
            os.kill(os.getpid(), signal.SIGTERM)
            os.kill(os.getpid(), signal.SIGTERM)

    stepper.run(case[1], until=0.05, gather=0)
    with pytest.raises(SystemExit) as caught, io.checkpoint_on_signal(path, stepper):
        if how == "run":
            stepper.run(callback=send)
        elif how == "loop":
            for _ in stepper:
                send()
        elif how == "after":
            stepper.run(until=0.1)
            send()
        else:
            with pytest.raises(SystemExit):
                stepper.run(callback=send)
    assert caught.value.code == 143 and stepper.step == 10 and not earlier
    check_resumes(path, case, [10])
    stepper.run()
    assert stepper.step == 40


def test_a_loop_sees_every_step_up_to_the_checkpoint(comm, folder, earlier):
    def wavelet(t):  # It is evaluated within a step.
        if t > 0.1 and comm.rank == 0:
            os.kill(os.getpid(), signal.SIGTERM)
        return t

    system, seen = uniform(V := space(2, 2, 3)), []
    source = wave.PointSource(V, (0.5, 0.5), wavelet)
    stepper = wave.Dablain(system, (0, 0.4), dt=0.01, sources=[source])
    with pytest.raises(SystemExit), io.checkpoint_on_signal(folder / "run", stepper):
        seen.extend(stepper.step for _ in stepper)
    assert 5 < stepper.step < 15 and seen == list(range(1, stepper.step + 1))


def test_without_a_signal_nothing_is_written_or_changed(folder, case, earlier):
    stepper = case[0]()
    with io.checkpoint_on_signal(folder / "run", stepper, [signal.SIGTERM, signal.SIGUSR2]):
        stepper.run(until=0.1)
    with pytest.raises(ZeroDivisionError), io.checkpoint_on_signal(folder / "run", stepper):
        stepper.run(callback=lambda _: 1 / 0)
    os.kill(os.getpid(), signal.SIGTERM)
    assert earlier == [signal.SIGTERM] and signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL
    assert not list(folder.iterdir())


def test_slips_are_refused_before_the_run(folder, case, earlier):
    stepper, handler = case[0](), signal.getsignal(signal.SIGTERM)
    for path, signals, error, message in [
        (folder, signal.SIGTERM, OSError, "is a folder"),
        (folder / "run", [signal.SIGTERM, signal.SIGKILL], ValueError, "SIGKILL.*can catch"),
        (folder / "run", "SIGTERM", ValueError, "'SIGTERM'.*such as signal.SIGTERM"),
    ]:
        with pytest.raises(error, match=message), io.checkpoint_on_signal(path, stepper, signals):
            pytest.fail("The block was entered.")
        assert signal.getsignal(signal.SIGTERM) is handler


@pytest.mark.serial
def test_a_job_that_is_terminated_from_outside(folder, case):
    script = f"""if True:
        import sys
        sys.path[:0] = {[*map(str, Path(__file__).parents[:3])]!r}
        from test_checkpoint_signals import io, problem
        new, receivers = problem()
        stepper = new()
        wait = lambda _: (print(flush=True), sys.stdin.read())
        with io.checkpoint_on_signal({str(folder / "run")!r}, stepper):
            stepper.run(receivers, callback=wait, every=7)
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as job:
        job.stdout.readline()
        job.terminate()
        _, errors = job.communicate()
    assert job.returncode == 143 and b"Traceback" not in errors
    check_resumes(folder / "run", case, [7])
