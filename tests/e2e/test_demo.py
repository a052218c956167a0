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


def test_in_the_demo_of_a_fleet_one_test_serves_the_other_vans():
    done = run("demo", "--fleet")
    assert (done.stderr, "simulated" in done.stdout) == ("", True)
    assert max(map(len, done.stdout.splitlines())) <= 100
    (error, width), (later_error, later_width) = re.findall(r"(\S+) points off.* (\S+) points wide", done.stdout)
    assert float(later_error) < float(error) and float(later_width) < float(width)
    before, after = (
        re.findall(r"^(van-\d) +(\S+) +\S+ +(\S+) to (\S+) +(.*)", part, re.M) for part in done.stdout.split("workshop")
    )
    assert all("requested" in row[-1] for row in before)
    assert sum("requested" in row[-1] for row in after) <= 2
    assert all(float(low) < float(truth) < float(high) for _, truth, low, high, _ in after)
    assert float(after[0][1]) == min(float(row[1]) for row in after)
    assert [row[0] for row in after if row[-1].startswith("capacity test")] == re.findall(
        r"names (van-\d)", done.stdout
    )
    assert "leave out --fleet" in run("demo", "--fleet", "--web", status=2).stderr
