import time
import warnings

import pytest

from groupbayes.core import execution
from groupbayes.core.errors import InputError


def test_work_that_arrives_as_idle_workers_retire_is_done(monkeypatch):
    monkeypatch.setattr(execution, "_IDLE_SECONDS", 1e-3)
    monkeypatch.setattr(execution, "_IDLE", {})
    with warnings.catch_warnings(action="error"), execution.local_processes(2) as pool:
        for number in range(8):
            time.sleep(number / 2000)
            futures = [pool.submit(abs, -each) for each in range(4)]
            assert [future.result(timeout=30) for future in futures] == [0, 1, 2, 3]
    pool.shutdown()


def test_dask_workers_with_another_version_are_refused(monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert execution.checked_executor(client) is not None
        theirs = {"worker": execution.versions() | {"numba": "0.1"}}
        monkeypatch.setattr(client, "run", lambda _: theirs)
        with pytest.raises(InputError, match=r"worker has numba 0\.1, unlike this process"):
            execution.checked_executor(client)
