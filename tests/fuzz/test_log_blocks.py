"""A log read in blocks gives the frames, the warnings and the errors that it gives line by line."""

import gzip
import itertools
import random
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway.files import LONGEST_LINE, read_lines
from soh_gateway.sources.logs import blocks, logfile
from soh_gateway.sources.logs.blocks import read_blocks
from soh_gateway.sources.logs.lines import MIDNIGHT, LineReader, LogClock, Wrap
from support.logs import FRAMES, TEXTS, entries
from support.passes import outcome
from support.patching import Patch

SHAPED = {name: TEXTS[name] for name in ("candump-log", "savvycan-csv", "crtd", "vector-asc", "pcan-trc")}
SHAPED |= {name: TEXTS[name] for name in ("parserflags-tsv", "semicolon-csv", "canhacker-trc")}
SHAPED["candump-text"] = " (1700000000.123456)  can0  RX - -  356   [2]  BE 14\n (1700000001.5)  can1  056   [0]\n"
SHAPED["characters"] = " (1.250000)  can0  356   [4]  41 27 30 42   'A'0B'\n (1.750000)  can0  356   [1]  41   'A'\n"
SHAPED["nanoseconds"] = "(1700000000.123456789) can0 356#BE14F401D200\n(1700000001.123456789) can1 00000123#\n"
SHAPED["relative"] = "base hex  timestamps relative\n 0.010000 1  356 Rx d 2 BE 14\n 0.020000 1  ErrorFrame\n"
SHAPED["unix micros"] = "1700000000123456,0x00000356,false,0,2,BE,14,00,00,\n1700000001123456,5,true,1,1,0a,,,\n"
SHAPED["negative"] = "-1700000000123456,00000356,false,Rx,0,1,BE,\n-1700000000023456,00000356,false,Rx,0,1,00,\n"
DAMAGE = [*"0189afAFGgx#.,;- \t\r\n\0/:@`é\ufeff", "", "\r\n", "99"]
SEEDS = st.integers(0, 2**32)


def scrambled(text, rng, damage):
    """Many lines like those of the text, with other digits, and some of them damaged."""
    lines = text.splitlines(keepends=True)
    pool = [line for line in lines if not re.match(r"date|base|;\$", line) or rng.random() < 0.1]
    for line in rng.choices(pool, k=400):
        for place in rng.sample(range(len(line)), min(3, len(line))):
            if line[place] in "0123456789ABCDEF":
                digits = "0123456789" if rng.random() < 0.8 else "ABCDEFabcdef"
                line = line[:place] + rng.choice(digits) + line[place + 1 :]
        if rng.random() < damage:
            place = rng.randrange(len(line))
            line = line[:place] + rng.choice(DAMAGE) + line[place + 1 :]
        lines.append(line)
    return "".join(lines)


def as_entries(found):
    for block in found:
        frames = block.frames
        assert not frames.data[np.arange(8) >= frames.length[:, None]].any()
        for row in range(len(block)):
            yield block.number[row], block.bus[row], frames.time_s[row], frames.can_id[row], frames.payload(row)


def assert_same_in_blocks(file, can_ids):
    one_by_one = (entry for entry in entries(file, quiet=False) if can_ids is None or entry[3] in can_ids)
    assert outcome(as_entries(file.blocks(can_ids, quiet=False))) == outcome(one_by_one)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("blocks") / "log"


@pytest.mark.parametrize("name", SHAPED)
@given(seed=SEEDS)
def test_blocks_hold_the_entries(path, name, seed):
    rng = random.Random(seed)
    text = SHAPED[name] + scrambled(SHAPED[name], rng, rng.choice([0, 0.02, 0.3]))
    path.write_bytes(text.replace("\n", rng.choice(["\n", "\r\n"])).encode()[: rng.choice([None, -1, -2, -4])])
    size = rng.choice([700, 5_000, 50_000])
    with Patch.context() as patch:
        patch.setattr(logfile, "block_sizes", lambda: itertools.chain([300], itertools.repeat(size)))
        patch.setattr(blocks, "FEWEST_LINES", 2)
        if file := logfile.open_file(path):
            assert_same_in_blocks(file, rng.choice([None, {can_id for can_id, _ in FRAMES}, {0x5, 0x35A, 0x956}]))


@given(seed=SEEDS)
def test_a_clock_wraps_alike_on_frames_that_are_not_wanted(path, seed):
    rng, micros, lines = random.Random(seed), 4_294_000_000, []
    for _ in range(600):
        micros += rng.choice([9_000] * 40 + [-20_000, 2_000_000_000 * (rng.random() < 0.2)])
        can_id = rng.choice(["356"] + ["123"] * 30)
        lines.append(f"{micros % 2**32},00000{can_id},false,Rx,0,{rng.choice('1' * 50 + '2')},BE,\n")
    path.write_text("".join(lines))
    with Patch.context() as patch:
        patch.setattr(logfile, "block_sizes", lambda: itertools.repeat(rng.randint(300, 3_000)))
        assert_same_in_blocks(logfile.open_file(path), {0x356})


@pytest.mark.parametrize("name", SHAPED)
def test_few_lines_of_a_regular_log_are_read_one_by_one(path, name, monkeypatch):
    path.write_text(SHAPED[name])
    frame = SHAPED[name].splitlines(keepends=True)[logfile.open_file(path).head[0][0] - 1]
    path.write_text(SHAPED[name] + frame * 5_000)
    file, careful, read = logfile.open_file(path), [], LineReader.entry
    monkeypatch.setattr(LineReader, "entry", lambda *arguments: careful.append(1) or read(*arguments))
    assert sum(map(len, file.blocks())) > 5_000
    assert len(careful) < 200


def test_real_captures_are_the_same_in_blocks(real_data):
    paths = [path for path in sorted(real_data.glob("can/*/*")) if path.stat().st_size < 150_000]
    files = list(filter(None, map(logfile.open_file, paths)))
    assert len(files) > 5
    for file in files:
        assert_same_in_blocks(file, None)


@given(
    pieces=st.lists(st.sampled_from(["a", "é", "序", "\n", "\r", "\r\n", "\0", "\x0c", "\x85", "\ufeff"]), max_size=30),
    long=st.sampled_from(["", "", "a" * (LONGEST_LINE - 3), "é" * (LONGEST_LINE - 3), "a" * 5 * LONGEST_LINE]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    cut=st.sampled_from([None, -1, -9, -12]),
    packed=st.booleans(),
    size=st.integers(1, 9),
)
def test_text_blocks_hold_the_lines(path, pieces, long, encoding, cut, packed, size):
    content = "".join(["start\n", *pieces[:15], long, *pieces[15:]]).encode(encoding)
    path.write_bytes((gzip.compress(content) if packed else content)[:cut])
    found = read_blocks(path, itertools.repeat(size + len(long) // 3))
    numbered = (pair for block in found for pair in enumerate(block.lines(), block.first_number))
    (lines, warnings), expected = outcome(numbered), outcome(enumerate(read_lines(path), 1))
    assert lines == expected[0]
    assert warnings == expected[1] or "a line has over" in lines[-1]  # it has read further by the time of the error


@given(
    stamps=st.lists(st.sampled_from([0.0, 0.1, 3.3, 30.0, 57.0, 59.9, 61.0, 43_300.0, 86_399.0, -1.0]), max_size=20),
    wrap=st.sampled_from([None, MIDNIGHT, Wrap(60, 55), Wrap(60, 1)]),
    deltas=st.booleans(),
    cut=st.integers(0, 20),
)
def test_a_clock_reads_many_stamps_as_it_reads_each(stamps, wrap, deltas, cut):
    each, many = (LogClock(1_700_000_000.1, wrap, deltas=deltas) for _ in range(2))
    times = [time_s for part in (stamps[:cut], stamps[cut:]) for time_s in many.read_all(np.array(part))]
    assert times == [each.read(stamp) for stamp in stamps]
