import numpy as np
from threadpoolctl import threadpool_info

from tsexposure.parallel.replicates import run_replicates
from tsexposure.parallel.workers import map_unordered


def test_each_replicate_has_its_own_seed_and_a_failure_is_kept():
    def replicate(seed):
        return [{"draw": np.random.default_rng(seed).random() + 0 / (seed.spawn_key[0] - 2)}]

    outcomes = run_replicates(replicate, 5, seed=7)
    expected = [np.random.default_rng(each).random() for each in np.random.SeedSequence(7).spawn(5)]
    assert outcomes.pop(2) == {"error": "ZeroDivisionError: division by zero"}
    assert [each["rows"][0]["draw"] for each in outcomes] == expected[:2] + expected[3:]


def test_workers_use_one_blas_thread():
    def replicate(seed):
        np.ones(2) @ np.ones(2)
        return [{"threads": max(each["num_threads"] for each in threadpool_info())}]

    for jobs in (1, 2):
        assert run_replicates(replicate, 2, seed=1, jobs=jobs) == [{"rows": [{"threads": 1}]}] * 2


def test_the_progress_bar_shows_the_time_left(capsys):
    run_replicates(lambda seed: [], 3, seed=1, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "3/3 0:00:00 left" in err


def test_a_scheduler_without_workers_is_said_to_have_none(capsys):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster:  # fmt: skip
        assert list(map_unordered(abs, [], 1, cluster.scheduler_address)) == []
    assert "has no workers" in capsys.readouterr().err
