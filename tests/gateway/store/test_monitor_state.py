"""The monitor's state is typed in memory, and keeps the JSON that earlier releases wrote."""

import json
import math

from soh_gateway.api.samples import NO_SAMPLES
from soh_gateway.api.values import SessionRules
from soh_gateway.sessions.meter import Meter
from soh_gateway.store.charges import ChargeStore
from soh_gateway.store.database import open_database

TALLY = {"flowed": 6.0, "counted": 2.1, "variance": 0.01, "jump": 0.1}
RELEASED = {
    "setup": {
        "described": [100.0, 96, None],
        "findings": {"sign": {"setting": "flip_current", "message": "the sign", "seen_s": 5.0}},
        "passed": {"unit": True},
    },
    "bank": {"unit": "modules", "latest": 3.0, "since_s": 1.0, "held": 3.0, "size": 3.0, "nominal_ah": 100.0},
    "counters": {"last": [9.0, 10.0, 1.0, 2.0, None], "piece": TALLY, "total": TALLY, "ratio": 0.35},
    "silences": {"rows": {"time_s": [9.0], "soc_pct": [math.nan]}, "judged_s": 4.0},
    "unseen": {"count": 2, "told": 1, "told_s": 4.0},
    "visit": {"vin": None, "from_s": 1.0, "until_s": 9.0, "said": {"maker": "X"}, "soc": [9.0, 50.0], "is_over": False},
    "identity": {"serial": "A1"},
    "serial": "A1",
    "serial_on_trial": {"serial": "B2", "since_s": 8.0, "last_s": 9.0, "lasted_s": 0},
    "woke_s": 8.0,
}


def test_every_released_value_is_read_and_written_again(tmp_path):
    with open_database(tmp_path) as db:
        db.execute("insert into sources values ('pack', '{}', '{}', null, null, ?)", [json.dumps(RELEASED)])
        store = ChargeStore(db, "pack")
        state = store.monitor()
        store.save(Meter(100, SessionRules()), NO_SAMPLES, None, state)
        (stored,) = db.execute("select lookout from sources").fetchone()
    assert (state.setup.findings["sign"].seen_s, state.counters.total.counted, state.visit.soc) == (5, 2.1, (9, 50))
    assert json.dumps(json.loads(stored), sort_keys=True) == json.dumps(RELEASED, sort_keys=True)
