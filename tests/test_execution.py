import time
import warnings

from groupbayes.core import execution


def test_work_that_arrives_as_idle_workers_retire_is_done(monkeypatch):
    monkeypatch.setattr(execution, "_IDLE_SECONDS", 1e-3)
    monkeypatch.setattr(execution, "_IDLE", {})
    with warnings.catch_warnings(action="error"), execution.local_processes(2) as pool:
        for number in range(8):
            time.sleep(number / 2000)
            futures = [pool.submit(abs, -each) for each in range(4)]
            assert [future.result(timeout=30) for future in futures] == [0, 1, 2, 3]
    pool.shutdown()
