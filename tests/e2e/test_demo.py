import re

from support.cli import run


def test_the_demo_ends_near_the_truth():
    done = run("demo", "--verbose")
    assert done.stderr == ""
    for shown in (r"random-forest \d", "a capacity test is requested, since", "fulfilled", "points RMS", "Next "):
        assert re.search(shown, done.stdout)
    low, high, truth = re.search(r"likely to be (\S+) to (\S+) %.*Truth +(\S+)", done.stdout, re.DOTALL).groups()
    assert float(low) < float(truth) < float(high) < float(low) + 4
