"""Tests of the extension `tally`. They race unless LOCKED is set."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

# One of its threads is waiting for work when the extension is loaded.
POOL = ThreadPoolExecutor(2)
POOL.submit(int).result()

import tally


def add_in_two_threads(pool):
    return sorted(pool.map(tally.add_released, ["LOCKED" in os.environ] * 2))


def add_in_new_pool():
    assert add_in_two_threads(ThreadPoolExecutor(2)) == [1, 2]


def test_the_interpreter_lock_orders_threads():
    totals = POOL.map(lambda _: tally.add_holding(), range(1000))
    assert sorted(totals) == list(range(1, 1001))


def test_forked_child():
    child = multiprocessing.get_context("fork").Process(target=add_in_new_pool)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_spawned_child():
    script = "import test_tally; test_tally.add_in_new_pool()"
    subprocess.run([sys.executable, "-c", script], cwd=os.path.dirname(__file__), check=True)


def test_threads_that_released_the_lock():
    assert add_in_two_threads(POOL) == [1, 2]
