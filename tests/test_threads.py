import os
import subprocess
import sys
import textwrap

import pytest

from scorematch import threads

pytestmark = pytest.mark.skipif(threads._machine is None, reason="The load is followed on Linux alone.")


@pytest.mark.parametrize(
    ("on_others", "in_all", "free"),
    [(0.0, 0.4, 4), (0.03, 0.4, 4), (0.1, 0.4, 3), (0.4, 0.4, 0), (0.05, 0.2, 3), (0.0, 0.0, 4)],
)
def test_free_cores(on_others, in_all, free):
    """Four cores for 0.1 s. In the last two cases a host takes half of their time, and nothing is counted."""
    assert threads._free_cores(threads._Look(1, 0, 5, 9), threads._Look(1, 0.1, 5 + on_others, 9 + in_all), 4) == free


def test_the_load_is_read_and_neither_a_short_pause_nor_an_old_load_is_trusted(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "_STATISTICS", tmp_path / "stat")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {1, 2})
    monkeypatch.setattr(os, "sysconf", lambda name: 100)
    monkeypatch.setattr(threads.torch, "get_num_threads", lambda: 2)

    def at(clock, others, own):
        """Our own work is on core 1, and core 0 is not ours."""
        monkeypatch.setattr(threads.time, "monotonic", lambda: clock / 100)
        monkeypatch.setattr(threads.time, "process_time", lambda: own / 100)
        work = enumerate([clock, own, others])
        threads._STATISTICS.write_text("".join(f"cpu{core} {n} 0 0 {clock - n} 0 0 0 7\n" for core, n in work))

    at(0, 0, 0)
    machine, found = threads._Machine(), []
    for moment in [(20, 0, 20), (40, 20, 40), (60, 20, 60), (100, 20, 100), (1000, 900, 100), (1020, 900, 120)]:
        at(*moment)
        found.append(machine.free_cores())
    assert found == [2, 1, 1, 2, 1, 2]


PROGRAM = """
    import os, threading, torch
    from scorematch import threads
    import scorematch as sm

    threads._machine.free_cores = lambda: 1
    usual, seen = torch.get_num_threads(), set()
    job = threads.shares_cores(torch.get_num_threads)

    def kernel(x, y):
        seen.add(torch.get_num_threads())
        other = threading.Thread(target=lambda: seen.add(-torch.get_num_threads()))
        other.start()
        other.join()
        raise KeyboardInterrupt

    try:
        sm.estimate(sm.families.Gaussian(1), torch.randn(20, 1), kernel=sm.Kernel(kernel))
    except KeyboardInterrupt:
        pass
    assert seen == {1, -usual}, seen
    assert (torch.get_num_threads(), job()) == (usual, 1)

    os.environ["OMP_NUM_THREADS"] = str(usual)
    assert job() == usual
    del os.environ["OMP_NUM_THREADS"]
    torch.set_num_threads(usual + 1)
    assert (job(), torch.get_num_threads()) == (usual + 1, usual + 1)
    if torch.backends.mkl.is_available():
        torch.set_num_threads(usual)
        assert job() == usual
"""


@pytest.mark.slow
@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="It takes two cores.")
def test_a_busy_machine_lowers_the_threads_of_the_job_alone_unless_the_user_chose():
    """The tests' own process has set its threads, so this needs a new one."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", textwrap.dedent(PROGRAM)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
