import subprocess
import sys

import numpy as np
import pytest

from ctr_sbi.support.cache import cached


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    monkeypatch.setenv("CTR_SBI_CACHE", str(tmp_path / "cache"))

    def build():
        fetch.builds += 1
        return {"x": np.arange(1000.0)}

    def fetch(key="key"):
        assert np.array_equal(cached("test", key, build)["x"], np.arange(1000.0))
        return fetch.builds

    fetch.builds = 0
    return fetch


def test_built_once_for_each_key(fetch):
    assert [fetch(), fetch(), fetch("other"), fetch()] == [1, 1, 2, 2]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:500], lambda b: b[:4000] + b"\xff" + b[4001:]]
)
def test_a_damaged_file_is_rebuilt(fetch, tmp_path, damage):
    fetch()
    (path,) = (tmp_path / "cache").glob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    assert [fetch(), fetch()] == [2, 2]


def test_a_folder_that_cannot_be_written_only_costs_time(fetch, tmp_path, caplog):
    # A file in the folder's place stops even root.
    (tmp_path / "cache").write_text("")
    assert [fetch(), fetch()] == [1, 2]
    assert "CTR_SBI_CACHE" in caplog.text


def test_two_processes_share_one_build(fetch):
    program = (
        "import time, numpy; from ctr_sbi.support.cache import cached\n"
        "def build(): print('built'); time.sleep(1); return {'x': numpy.ones(3)}\n"
        "print(cached('test', 0, build)['x'].sum())"
    )
    runs = [subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) for _ in "ab"]
    assert sorted(run.communicate()[0].split() for run in runs) == [[b"3.0"], [b"built", b"3.0"]]
