import functools
import importlib
import multiprocessing
import pickle
import threading
from concurrent import futures

import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._evaluation.blackbox import workers
from jaxsurr._evaluation.evaluator import evaluator

POINTS = np.arange(40.0).reshape(20, 2)
VALUES = POINTS[:, 0] * POINTS[:, 1]


def run(estimator, model, *args, **options):
    return evaluator(model).run(estimator, *args, **options)


def evaluate(model, points, **options):
    return evaluator(model).at_points(points, **options)


# Workers import this module, and through it neither JAX nor jaxsurr.
SOURCE = """
import os, random, sys, threading
from pathlib import Path

def product(x):
    assert "jaxsurr" not in sys.modules
    return x[..., 0] * x[..., 1]

def fragile(x):
    if x[0] == 14:
        raise ZeroDivisionError("singular")
    return product(x)

own = threading.local()

def reuses_its_array(x):
    out = vars(own).setdefault("out", x.copy())
    out[:] = x
    return out

def noisy(x, *, key):
    return random.random()

def dies_once(flag, x):
    if x[0] == 14 and not Path(flag).exists():
        Path(flag).touch()
        os._exit(1)
    return product(x)
"""


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "worker_models.py").write_text(SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module("worker_models")


def process_pool():
    return futures.ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def client(models, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["processes", "dask"])
def remote(request, models):
    if request.param == "dask":
        yield request.getfixturevalue("client").get_executor()
    else:
        with process_pool() as pool:
            yield pool


@pytest.mark.parametrize("vectorized", [False, True])
def test_remote_values(remote, models, vectorized):
    box = js.blackbox(models.product, vectorized=vectorized, executor=remote)
    np.testing.assert_array_equal(run(evaluate, box, POINTS), VALUES)


def test_a_remote_exception_arrives_as_itself_or_is_dropped(remote, models):
    box = js.blackbox(models.fragile, executor=remote)
    with pytest.raises(ZeroDivisionError, match=r"x = \[14.0, 15.0\]"):
        run(evaluate, box, POINTS)
    values = run(evaluate, box, POINTS, drop=True)
    np.testing.assert_array_equal(values, np.where(POINTS[:, 0] == 14, np.nan, VALUES))


def test_a_remote_model_may_reuse_its_array(remote, models):
    box = js.blackbox(models.reuses_its_array, executor=remote)
    np.testing.assert_array_equal(run(evaluate, box, POINTS), POINTS)


class Deferred:
    """Makes all its runs before it gives any result, as a busy pool does."""

    def __init__(self, send):
        self.send, self.made = send, []

    def submit(self, task):
        self.made.append((futures.Future(), self.send(task)()))
        if len(self.made) == len(POINTS):
            for future, output in self.made:
                future.set_result(output)
        return self.made[-1][0]


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: {"y": a[:]}, lambda a: [a], memoryview])
def test_a_result_is_copied_before_the_next_run(models, wrap):
    box = js.blackbox(lambda x: wrap(models.reuses_its_array(x)), executor=Deferred(lambda t: t))
    with box.analysis(None):
        np.testing.assert_array_equal(box.batch(POINTS, (), None, False).reshape(20, 2), POINTS)


def test_a_task_that_was_sent_away_copies_its_result_too(models):
    executor = Deferred(lambda task: pickle.loads(pickle.dumps(task)))
    box = js.blackbox(models.reuses_its_array, executor=executor)
    np.testing.assert_array_equal(run(evaluate, box, POINTS), POINTS)


def test_repeated_points_are_separate_runs(remote, models):
    box = js.blackbox(models.noisy, executor=remote)
    values = run(evaluate, box, np.ones((6, 2)), keys=np.zeros((6, 2), np.uint32))
    assert len(set(values.tolist())) == 6


def test_a_dask_worker_lost_mid_run(client, models, tmp_path):
    before = set(client.nthreads())
    model = functools.partial(models.dies_once, tmp_path / "died")
    box = js.blackbox(model, executor=client.get_executor(), journal=tmp_path / "runs.jsonl")
    np.testing.assert_array_equal(run(evaluate, box, POINTS), VALUES)
    assert (tmp_path / "died").exists() and before - set(client.nthreads())
    assert (tmp_path / "runs.jsonl").read_text().count('"x"') == 20


def test_a_broken_pool_is_never_taken_for_failed_runs(models, tmp_path):
    model = functools.partial(models.dies_once, tmp_path / "died")
    with process_pool() as pool, pytest.raises(futures.BrokenExecutor) as caught:
        box = js.blackbox(model, executor=pool, journal=tmp_path / "runs.jsonl")
        run(evaluate, box, POINTS, drop=True)
    np.testing.assert_array_equal(caught.value.values, caught.value.points.prod(axis=1))
    with process_pool() as pool:
        box = js.blackbox(model, executor=pool, journal=tmp_path / "runs.jsonl")
        np.testing.assert_array_equal(run(evaluate, box, POINTS), VALUES)
    assert (tmp_path / "runs.jsonl").read_text().count('"x"') == 20


def test_what_cannot_work_is_refused_at_once(client):
    with pytest.raises(TypeError, match="get_executor"):
        js.blackbox(np.sum, executor=client)
    with process_pool() as pool, pytest.raises(TypeError, match="top level"):
        js.blackbox(lambda x: x[0], executor=pool)


def test_threads_run_side_by_side_through_a_bounded_window(monkeypatch):
    monkeypatch.setattr(workers, "_MOST_SUBMITTED", 4)
    together = threading.Barrier(4, timeout=60)

    def meet(x):
        together.wait()
        return x[0] * x[1]

    with futures.ThreadPoolExecutor(4) as pool:
        values = run(evaluate, js.blackbox(meet, executor=pool), POINTS)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("journaled", [False, True])
def test_a_run_under_way_is_kept_and_those_not_begun_are_cancelled(
    error, journaled, tmp_path, monkeypatch
):
    cancelled, calls = threading.Event(), []
    cancel = futures.Future.cancel

    def release_once_all_are_cancelled(future):
        if not (done := cancel(future)):
            cancelled.set()
        return done

    monkeypatch.setattr(futures.Future, "cancel", release_once_all_are_cancelled)

    def model(x):
        calls.append(x[0])
        if x[0] == 2 and calls.count(2) == 1:
            raise error
        assert cancelled.wait(60)
        return x[0] * x[1]

    with futures.ThreadPoolExecutor(2) as pool:
        path = tmp_path / "runs.jsonl" if journaled else None
        box = js.blackbox(model, executor=pool, journal=path)
        with pytest.raises(error):
            run(evaluate, box, POINTS)
        idle = threading.Barrier(2, timeout=60)
        futures.wait([pool.submit(idle.wait) for _ in range(2)])
        assert len(calls) <= 3
        np.testing.assert_array_equal(run(evaluate, box, POINTS), VALUES)
    assert len(calls) == 21
