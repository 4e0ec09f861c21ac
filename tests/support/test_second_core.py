import os
import sys
import threading

import pytest

from ctr_sbi.support import second_core
from ctr_sbi.support.second_core import meanwhile, on_two_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It forks only on Linux.")


@pytest.mark.parametrize(
    ("threads", "cores", "forks"), [(1, 2, True), (2, 2, False), (1, 1, False)]
)
def test_the_file_is_written_and_by_a_fork_only_where_that_is_safe_and_helps(
    threads, cores, forks, tmp_path, monkeypatch
):
    monkeypatch.setattr(threading, "active_count", lambda: threads)
    monkeypatch.setattr(second_core, "usable_cores", lambda: cores)
    with meanwhile(lambda: (tmp_path / "writer").write_text(str(os.getpid()))):
        pass
    assert (int((tmp_path / "writer").read_text()) != os.getpid()) == forks


def test_the_error_of_a_fork_is_raised_here_and_printed_nowhere(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(second_core, "_may_fork", lambda: True)
    with pytest.raises(FileNotFoundError), meanwhile((tmp_path / "no" / "folder").touch):
        pass
    assert not capfd.readouterr().err


def test_outcomes_from_two_cores_keep_their_order(monkeypatch):
    monkeypatch.setattr(second_core, "_may_fork", lambda: True)
    squares, makers = zip(*on_two_cores(lambda x: (x * x, os.getpid()), range(5)), strict=True)
    assert squares == (0, 1, 4, 9, 16) and len(set(makers)) == 2
