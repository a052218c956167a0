"""Whatever a log holds, it gives sound frames or one InputError."""

import gzip
import math
import zlib
from contextlib import suppress

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Plugins
from soh_gateway.api.errors import InputError
from soh_gateway.api.frames import EXTENDED
from soh_gateway.sources.logs.canlog import open_log
from soh_gateway.sources.logs.entries import Skipped
from soh_gateway.sources.logs.lines import LONGEST_FRAME_LINE
from soh_gateway.sources.logs.logfile import open_file
from soh_gateway.sources.logs.text_formats import FORMATS
from support.logs import FRAMES, START_S, TEXTS, entries, message, written_by_python_can

KNOWN = Plugins().all("protocol")
PIECES = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([b"\n", b"\0" * 4, b"\xff" * 4, b"-", b"9" * 20, b"1e999", b"nan", b"0x", b"E+", b"LOBJ"]),
    st.builds(
        bytes.__mul__, st.sampled_from([b" ", b"\t", b"0", b"0 ", b"00 ", b",", b":", b"."]), st.integers(1, 400)
    ),
)
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 8), st.booleans(), PIECES), min_size=1, max_size=5)


def mutated(content, edits):
    for place, removed, overwrite, piece in edits:
        at = place % (len(content) + 1)
        content = content[:at] + piece + content[at + (len(piece) if overwrite else removed) :]
    return content


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "log"

    def check(content):
        path.write_bytes(content)
        with suppress(InputError):
            file = open_file(path)
            for _, _, time_s, can_id, data in entries(file, quiet=False) if file else ():
                assert math.isfinite(time_s)
                assert 0 <= can_id <= 0x7FF or 0 <= can_id - EXTENDED < 2**29
                assert len(data) <= 8
        for protocol in (None, KNOWN["pylontech"]):
            with suppress(InputError):
                if log := open_log(path, protocol, KNOWN.values(), None):
                    assert sum(map(len, log.frames(0.0, in_order=True)))

    return check


@pytest.fixture(scope="module")
def binaries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("binaries")
    messages = [message(START_S + n, *FRAMES[n % 2], is_fd=n == 3) for n in range(6)]
    with can.BLFWriter(folder / "stored", compression_level=0) as writer:
        for one in messages:
            writer.on_message_received(one)
    made = {name: written_by_python_can(folder / name, messages) for name in ("log.blf", "log.db")}
    return made | {"stored": (folder / "stored").read_bytes()}


@pytest.mark.parametrize("name", TEXTS)
@given(edits=EDITS)
def test_mutated_text(check, name, edits):
    check(mutated(TEXTS[name].encode(), edits))


@pytest.mark.parametrize("name", ["log.blf", "stored", "log.db"])
@given(edits=EDITS, packed=st.booleans())
def test_mutated_binary(check, binaries, name, edits, packed):
    content = binaries[name]
    if name == "log.db":  # a page is mostly empty, with its rows at the end
        edits = [
            ((place % 2 + 1) * 4096 - place // 2 % 300 if place % 5 else place % 120, *rest) for place, *rest in edits
        ]
    content = mutated(content, edits)
    check(gzip.compress(content) if packed else content)


@given(name=st.sampled_from(["log.blf", "log.db", *TEXTS]), edits=EDITS, keep=st.integers(0, 400))
def test_damaged_gzip(check, binaries, name, edits, keep):
    content = zlib.compress(binaries.get(name) or TEXTS[name].encode(), wbits=31)
    check(content[:keep])
    check(mutated(content, edits))


@given(
    start=st.sampled_from([b"", b"LOGG\x90\0\0\0", b"SQLite format 3\0", b"MDF     4.10", b"\x1f\x8b", b"\xff\xfe"]),
    rest=st.binary(max_size=400),
)
def test_random_bytes(check, start, rest):
    check(start + rest)


@given(lines=st.lists(st.sampled_from("".join(TEXTS.values()).splitlines(keepends=True)), max_size=20))
def test_formats_mixed(check, lines):
    check("".join(lines).encode())


@pytest.mark.parametrize("form", FORMATS, ids=lambda form: form.name)
def test_no_run_of_characters_makes_a_pattern_backtrack_for_long(form):
    """A pattern that took exponential time would not end on these, and the suite's timeout would say so."""
    lines = [
        (line[:at] + run * LONGEST_FRAME_LINE)[: LONGEST_FRAME_LINE - 2] + "!\n"
        for line in TEXTS[form.name].splitlines()
        for at in range(0, len(line), 2)
        for run in (" ", "\t", "0", " 00", ",0", "\0")
    ]
    skipped = Skipped()
    assert len(list(form.entries(lines, skipped))) < skipped.count
