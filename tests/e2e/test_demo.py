import re

from support.cli import run


def test_the_demo_ends_near_the_truth():
    done = run("demo", "--verbose")
    assert done.stderr == ""
    for shown in (r"self-alignment \d", "a capacity test is requested, since", "calibrate ", "points RMS", "Next "):
        assert re.search(shown, done.stdout)
    assert re.search(
        r"step: rest.*step: charge.*not counted.*step: charge.*?2024-03-16[^\n]*fulfilled", done.stdout, re.S
    )
    assert max(map(len, done.stdout.splitlines())) <= 100
    low, high, truth = re.search(r"likely to be (\S+) to (\S+) %.*Truth +(\S+)", done.stdout, re.DOTALL).groups()
    assert float(low) < float(truth) < float(high) < float(low) + 4
