import _thread
import io
import os
import signal
import sys
import threading
import time
import tracemalloc
from functools import partial
from pathlib import Path

import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import causalmed as cm
from causalmed.core import parallel, progress, tasks
from causalmed.core.notices import collecting, warn
from causalmed.core.parallel import run_blocks
from causalmed.inference import replication
from causalmed.models.families.binary import Logistic
from causalmed.models.families.catalogue import FAMILIES
from tests.benchmarks.mixtures import Kind, draft_of

pytestmark = pytest.mark.filterwarnings("ignore::causalmed.CausalMedWarning")

CONFOUNDERS = cm.confounders("age", "female", "site")
ANALYSES = {
    "logistic": ([cm.Mediator("marker"), cm.Outcome("improved")], {}),
    "cox": ([cm.Mediator("adherent"), cm.Outcome("months", family="coxph", event="died")], {"horizon": 30}),
    "msm": ([cm.PostConfounder("nausea"), cm.Mediator("diet"), cm.Outcome("score")], {"approach": "msm"}),
    "spline": ([cm.Mediator("adherent"), cm.Outcome("score", formula="bs(age, df=4) + treated * adherent")], {}),
}


def replicates(cohort, name, method=cm.Bootstrap, **settings):
    nodes, options = ANALYSES[name]
    study = cm.Study(*CONFOUNDERS, cm.Exposure("treated"), *nodes)
    return study.estimate(
        cohort, inference=method(replicates=400, seed=3, **settings), checks=False, **options
    ).replicates


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def blocks(count):
    return [(1, np.random.SeedSequence(0, spawn_key=(k,))) for k in range(count)]


def thread_id(size, seed):
    time.sleep(0.005)
    return threading.get_ident()


@pytest.fixture
def notebook_family(monkeypatch):
    """A plug-in that no other process can import. It leaves a file behind in each process that uses it."""

    def register(folder, *, fatal=False):
        home = os.getpid()

        class Homemade(Logistic):
            name = "homemade"

            def derivatives(self, y, theta):
                if os.getpid() != home:
                    (folder / f"used-{os.getpid()}").touch()
                    if fatal:
                        try:
                            (folder / "died").touch(exist_ok=False)
                            os._exit(1)
                        except FileExistsError:
                            pass
                return Logistic.derivatives(self, y, theta)

            def __setstate__(self, state):
                with (folder / f"received-{os.getpid()}").open("a") as log:
                    log.write("x")

        family = Homemade()
        family.has_state = True
        monkeypatch.setitem(FAMILIES.plugins, "homemade", family)
        return cm.Study(
            *CONFOUNDERS, cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("improved", family="homemade")
        )

    return register


def deliveries(folder):
    return [len(path.read_text()) for path in Path(folder).glob("received-*")]


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.sampled
def test_any_number_of_threads_gives_the_same_replicates(cohort, name):
    alone = replicates(cohort, name, workers=1)
    assert_identical(alone, replicates(cohort, name, workers=3))
    assert_identical(alone, replicates(cohort, name))


def test_parameter_draws_are_the_same_on_threads(cohort):
    assert_identical(*(replicates(cohort, "logistic", cm.Simulation, workers=count) for count in (1, 2)))


def test_workers_is_honoured():
    assert set(run_blocks(thread_id, blocks(8), workers=1)) == {threading.get_ident()}
    assert len(set(run_blocks(thread_id, blocks(30), workers=3)[1:])) in (2, 3)


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
def test_only_a_long_run_leaves_its_thread(monkeypatch):
    monkeypatch.setattr(parallel, "_LONG_RUN", np.inf)
    assert set(run_blocks(thread_id, blocks(5))) == {threading.get_ident()}
    monkeypatch.setattr(parallel, "_LONG_RUN", 0)
    assert threading.get_ident() not in run_blocks(thread_id, blocks(5))[1:]
    with joblib.parallel_config(n_jobs=1):
        assert set(run_blocks(thread_id, blocks(5))) == {threading.get_ident()}


def test_a_run_inside_a_parallel_run_starts_no_more_threads(monkeypatch):
    monkeypatch.setattr(parallel, "_LONG_RUN", 0)
    inner = joblib.delayed(run_blocks)(thread_id, blocks(4))
    assert [len(set(ids)) for ids in joblib.Parallel(2, "threading")([inner, inner])] == [1, 1]


@pytest.mark.parametrize("workers", [1, 2])
def test_blas_has_one_thread_during_a_run_and_its_own_afterwards(workers):
    def threads(*block):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        assert all(found <= {1} for found in run_blocks(threads, blocks(3), workers=workers))
        assert threads() == before


def test_a_warning_from_a_worker_reaches_the_result():
    with collecting(repeat=False) as notices:
        run_blocks(lambda size, seed: warn(f"block {seed.spawn_key[0]}"), blocks(3), workers=2)
    assert notices.warnings == ["block 0", "block 1", "block 2"]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_run_and_leaves_nothing_behind(workers, recwarn, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))
    started = []

    def job(size, seed):
        started.append(seed)
        if seed.spawn_key == (3,):
            _thread.interrupt_main()
        time.sleep(0.05)

    with pytest.raises(KeyboardInterrupt):
        run_blocks(job, blocks(2000), workers=workers)
    count = len(started)
    time.sleep(0.15)
    assert len(started) == count < 1000
    assert not tasks._held
    assert not recwarn.list


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "patience", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, np.inf, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, np.inf, True),
    ],
)
def test_a_bar_shows_in_a_long_watched_run_or_on_request(monkeypatch, stream, wanted, patience, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    monkeypatch.setattr(progress, "_REDRAW", 0)  # The line may first be drawn before the task has begun.
    run_blocks(thread_id, blocks(4), progress=wanted)
    assert ("Replicates" in sys.stderr.getvalue()) == shown


def test_memory_does_not_grow_with_the_replicates(cohort):
    study = cm.Study(*CONFOUNDERS, cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))

    def peak(count):
        tracemalloc.start()
        study.estimate(cohort, inference=cm.Bootstrap(replicates=count, seed=1, workers=1), checks=False)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    few = peak(300)
    # One replicate's row counts alone are 8,000 bytes. Its effects, which the result keeps, are a few hundred.
    assert peak(3300) - few < 3000 * 800


def test_processes_give_the_same_replicates_and_get_the_data_once(cohort, notebook_family, tmp_path):
    study = notebook_family(tmp_path)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        spread = study.estimate(cohort, inference=cm.Bootstrap(seed=1), checks=False)
    assert_identical(
        spread.replicates, study.estimate(cohort, inference=cm.Bootstrap(seed=1, workers=1), checks=False).replicates
    )
    assert set(deliveries(tmp_path)) == {1}


def test_a_job_that_cannot_be_pickled_is_refused():
    lock = threading.Lock()
    with joblib.parallel_config(backend="loky", n_jobs=2), pytest.raises(cm.OptionError, match="cannot be sent"):
        run_blocks(lambda size, seed: lock, blocks(3))


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.sampled
def test_a_cluster_gives_the_same_replicates(cohort, client, name):
    with joblib.parallel_config(backend="dask"):
        spread = replicates(cohort, name)
    assert_identical(spread, replicates(cohort, name, workers=1))


@pytest.mark.parametrize(
    ("kind", "replicated"),
    [
        (Kind("repeated exposure and mediator", "logistic", "competing"), cm.Bootstrap),
        (Kind("event mediator", "linear", "competing"), cm.Bootstrap),
        (Kind("one mediator", "linear", "logistic", ("a latent mediator", "two moderators")), cm.Bootstrap),
        (Kind("one mediator", "linear", "linear", ("within clusters", "dropout", "a rule")), cm.Bootstrap),
        (Kind("one mediator", "linear", "linear", ("crossed random intercepts",)), cm.Simulation),
    ],
)
@pytest.mark.sampled
def test_a_cluster_gives_the_same_figures_for_each_kind_of_study(client, monkeypatch, kind, replicated):
    monkeypatch.setattr(replication, "block_size", lambda rows: 4)
    draft, method = draft_of(kind, seed=1, rows=400), replicated(replicates=12, seed=1)
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks_run:
        spread = draft.estimate(inference=method, checks=False)
    assert tasks_run.data
    assert_identical(spread.table, draft.estimate(inference=method.replace(workers=1), checks=False).table)


def test_a_cluster_gets_the_data_once_and_lets_it_go(cohort, client, notebook_family, tmp_path):
    with joblib.parallel_config(backend="dask"):
        notebook_family(tmp_path).estimate(cohort, inference=cm.Bootstrap(seed=1), checks=False)
    assert deliveries(tmp_path) == [1, 1]
    assert len(list(tmp_path.glob("used-*"))) == 2
    assert not any(client.run(lambda: len(sys.modules["causalmed.core.tasks"]._held)).values())


@pytest.mark.slow
def test_a_worker_that_dies_in_mid_run_changes_nothing(cohort, client, notebook_family, tmp_path):
    study = notebook_family(tmp_path, fatal=True)
    with joblib.parallel_config(backend="dask"):
        spread = study.estimate(cohort, inference=cm.Bootstrap(seed=1), checks=False)
    assert (tmp_path / "died").exists()
    assert_identical(
        spread.replicates, study.estimate(cohort, inference=cm.Bootstrap(seed=1, workers=1), checks=False).replicates
    )
    assert set(deliveries(tmp_path)) == {1}


def test_imputed_tables_give_the_same_result_on_any_number_of_threads(cohort, monkeypatch):
    monkeypatch.setattr(parallel, "_LONG_RUN", 0)
    table = cohort.assign(marker=cohort.marker.mask(cohort.index % 5 == 0), age=cohort.age.mask(cohort.index % 7 == 0))
    study = cm.Study(*CONFOUNDERS, cm.Exposure("treated"), *ANALYSES["logistic"][0])
    results = []
    for workers in (1, 3):
        with joblib.parallel_config("threading", n_jobs=workers):
            results.append(study.estimate(table, missing=cm.Impute(imputations=5, iterations=2, seed=1)))
    assert_identical(results[0].table, results[1].table)
    assert (results[0].warnings, results[0].notes) == (results[1].warnings, results[1].notes)


def test_tables_run_on_threads_but_speak_and_fail_in_order(monkeypatch):
    monkeypatch.setattr(parallel, "_LONG_RUN", 0)

    def work(number):
        time.sleep(0.02 / (1 + number))
        warn(f"table {number}")
        if number > 3:
            raise ValueError(f"table {number}")
        return threading.get_ident()

    with joblib.parallel_config("threading", n_jobs=3), collecting(repeat=False) as notices:
        assert len(set(parallel.side_by_side(work, 4, 100, "Tables"))) > 2
        with pytest.raises(ValueError, match="table 4"):
            parallel.side_by_side(work, 8, 100, "Tables")
    assert notices.warnings == [f"table {number}" for number in range(4)]
