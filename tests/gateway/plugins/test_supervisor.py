"""Which plugin is blamed if the process ends."""

import threading

import pytest

from soh_gateway.plugins.supervisor import FILE, CrashLog, Guard


@pytest.fixture
def guard(tmp_path):
    guard = Guard()
    guard.crashes = CrashLog(tmp_path, "boot")
    return guard


@pytest.fixture
def blamed(tmp_path):
    return lambda: (tmp_path / FILE).read_text().split("\n")[0].strip()


def test_the_innermost_call_is_blamed_until_it_returns(guard, blamed):
    assert guard.call("outer", lambda: (guard.load("inner", blamed), blamed())) == ("inner", "outer")
    assert blamed() == ""


def test_a_plugin_that_timed_out_is_blamed_in_place_of_the_next_one(guard, blamed):
    released = threading.Event()
    assert guard.call("slow", released.wait, 0.01).code == "plugin_timeout"
    assert (guard.call("next", blamed), blamed()) == ("slow", "slow")
    (worker,) = (thread for thread in threading.enumerate() if thread.name == "plugin slow")
    released.set()
    worker.join()
    assert (guard.call("next", blamed), guard.faults()) == ("next", [])


def test_nobody_is_blamed_while_two_run_or_after_an_orderly_end(guard, blamed):
    started, released = threading.Event(), threading.Event()
    caller = threading.Thread(target=guard.call, args=["estimator", lambda: started.set() or released.wait()])
    caller.start()
    started.wait()
    assert (guard.call("decoder", blamed), blamed()) == ("", "estimator")
    guard.crashes.close()
    assert blamed() == ""
    released.set()
    caller.join()
