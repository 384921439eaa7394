"""Machines that lack threads, sysconf or a library that no estimate needs."""

import os
import subprocess
import sys
import threading
import warnings

import joblib
import numpy as np
import psutil
import sklearn

import causalmed as cm
from causalmed.core import limits, parallel, progress

STUDY = cm.Study(cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))


def test_a_preference_for_processes_is_followed():
    blocks = [(1, np.random.SeedSequence(k)) for k in range(3)]
    with joblib.parallel_config(prefer="processes"):
        first, *others = parallel.run_blocks(lambda size, seed: os.getpid(), blocks, workers=2)
    assert first == os.getpid() not in others


def test_without_threads_the_progress_and_the_figures_are_the_same(cohort, monkeypatch, capsys):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    method = cm.Bootstrap(replicates=400, seed=1, workers=2)
    expected = STUDY.estimate(cohort, inference=method, checks=False).table
    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert STUDY.estimate(cohort, inference=method, checks=False).table.equals(expected)
    assert "[0:0" in capsys.readouterr().err


def test_a_stage_with_nothing_to_count_shows_its_title(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "has_threads", lambda: False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.doing("Checking the models"):
        assert "Checking the models [0:00]" in capsys.readouterr().err


def test_tables_on_threads_keep_scikit_learns_settings(monkeypatch):
    monkeypatch.setattr(parallel, "_LONG_RUN", 0)
    with joblib.parallel_config("threading", n_jobs=2), sklearn.config_context(transform_output="pandas"):
        seen = parallel.side_by_side(lambda k: sklearn.get_config()["transform_output"], 3, 10, "Tables")
    assert seen == ["pandas"] * 3


def test_the_memory_is_known_without_sysconf(monkeypatch):
    total = psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", ())
    assert limits.memory_size.__wrapped__() == total


def test_an_estimate_needs_no_lifelines():
    code = """
import importlib.metadata as metadata, sys
sys.modules["lifelines"], found = None, metadata.distribution
metadata.distribution = lambda name: found("not installed" if name == "lifelines" else name)

import causalmed as cm
nodes = cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("months", family="coxph", event="died")
result = cm.Study(*nodes).estimate(cm.datasets.load("cohort"), horizon=30)
print(result)
result.models["months"].library_fit
"""
    run = subprocess.run([sys.executable, "-X", "utf8", "-c", code], capture_output=True, encoding="utf-8")
    assert "Total natural indirect effect" in run.stdout, run.stderr
    assert "pip install lifelines" in run.stderr
