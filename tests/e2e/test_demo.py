import re

from support.cli import run


def test_the_demo_ends_near_the_truth():
    done = run("demo")
    assert done.stderr == ""
    for shown in (r"random-forest \d", "pending: first_reference", "fulfilled: first_reference", r"\(cleared\)"):
        assert re.search(shown, done.stdout)
    low, high, truth = re.search(r"Estimate: .* interval (\S+) to (\S+)\).*\nTruth: +SOH (\S+)", done.stdout).groups()
    assert float(low) < float(truth) < float(high) < float(low) + 4
