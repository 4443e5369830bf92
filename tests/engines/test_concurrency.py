"""Threads and interrupts."""

import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sums import named


def test_workers_do_not_change_a_bit():
    one, two = (named("sectors-20", method="cmc", workers=workers) for workers in (1, 2))
    x = 3 * one.mean()
    assert one.estimate(x, "sf", n_samples=2**19) == two.estimate(x, "sf", n_samples=2**19)
    assert one.pdf(one.mean()) == two.pdf(one.mean())


@pytest.mark.parametrize("name", ["interferers-18", "crack-spread", "g7-index-basket"])
def test_threads_share_one_object(name):
    shared, q = named(name), np.geomspace(1e-9, 0.99, 16)
    with ThreadPoolExecutor(8) as pool:
        assert_array_equal(list(pool.map(shared.isf, q)), named(name).isf(q))


@pytest.fixture
def interruptible():
    """Let SIGINT raise: a shell starts background jobs with it ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupt_ends_a_long_call_and_leaves_the_object_sound(workers):
    d = named("sectors-20", method="cmc", workers=workers)
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            d.estimate(d.mean(), n_samples=2**30)
    finally:
        timer.cancel()
    assert d.estimate(d.mean()) == named("sectors-20", method="cmc").estimate(d.mean())
