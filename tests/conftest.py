import gc
import os
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from causalmed import datasets

DATA = datasets.path("cohort").parent
SHARED = Path(__file__).parents[2] / "shared" / "data"
QUICK = ("test_reference", "test_structure", "test_public_api", "test_habits", "graphs/", "models/fitting/")
QUICK += ("files/", "analysis/test_study", "inference/test_contrasts", "screening/", "report/test_pages")
EVERY = 4


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests, and every case of the sampled ones")
    parser.addoption("--every-combination", action="store_true", help="run whole products of cases, not covering sets")


def pytest_configure(config):
    config.addinivalue_line("markers", "covering: one in three of its cases runs, unless --every-combination is given")
    config.addinivalue_line("markers", "sampled: every third of its cases runs, unless --slow is given")
    config.addinivalue_line("markers", "slow: it runs only if --slow is given")
    # The workers already fill the cores.
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        threadpool_limits(1)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("every_combination"):
        keep_covering_sets(config, items)
    if not config.getoption("slow") and not config.getoption("every_combination"):
        leave_out_slow_tests(config, items)
    mark_quick_tests(items)


def pytest_collection_finish():
    # The libraries and the tests last for the whole run, so no collection of garbage need look through them.
    gc.freeze()
    gc.set_threshold(20_000)


def keep_covering_sets(config, items):
    """Of a product of cases, every third diagonal is kept, so that each value meets a third of the others."""
    values, left_out = defaultdict(list), []
    for item in (item for item in items if item.get_closest_marker("covering")):
        diagonal = 0
        for name, value in item.callspec.params.items():
            seen = values[item.path, item.originalname, name]
            if value not in seen:
                seen.append(value)
            diagonal += seen.index(value)
        if diagonal % 3:
            left_out.append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def leave_out_slow_tests(config, items):
    counts, kept, left_out = Counter(), [], []
    for item in items:
        counts[test := (item.path, item.originalname)] += 1
        is_passed_over = item.get_closest_marker("sampled") and counts[test] % 3 != 1
        (left_out if is_passed_over or item.get_closest_marker("slow") else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def mark_quick_tests(items):
    """The quick tests are those in QUICK, with one in four of each test's cases."""
    counts = Counter()
    for item in items:
        path, test = item.path.relative_to(Path(__file__).parent).as_posix(), (item.path, item.originalname)
        counts[test] += 1
        if path.startswith(QUICK) and counts[test] % EVERY == 1:
            item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True, scope="session")
def comparisons_need_numbers():
    """NumPy takes NaN as close to NaN, and no values as close to none, so a failure on both sides would pass."""
    compare = np.testing.assert_allclose

    def assert_allclose(actual, desired, *arguments, **options):
        __tracebackhide__ = True
        compare(actual, desired, *arguments, **options)
        values = np.asarray(actual, dtype=float)
        assert not np.isnan(values).all(), "There are no numbers to compare."
        assert options.get("equal_nan") or not np.isnan(values).any(), "Both sides hold NaN. Say equal_nan=True if so."

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.testing, "assert_allclose", assert_allclose)
        yield


@pytest.fixture
def cohort():
    return pd.read_csv(DATA / "cohort.csv")


@pytest.fixture
def schools():
    return pd.read_csv(DATA / "schools.csv")


@pytest.fixture(scope="session")
def shared():
    """Reads a table by its file name, and skips the test if it is one that we may not distribute."""

    def read(name):
        for folder in (DATA, SHARED):
            if (folder / name).exists():
                return pd.read_csv(folder / name)
        pytest.skip(f"{name} may not be distributed with causalmed, and ../shared/data does not hold it")

    return read
