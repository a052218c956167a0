"""Made-up retained messages, as (topic without the prefix, payload)."""

NOW = "2025-06-01T00:00:00Z"


def status(gateway, state="online", **fields):
    batteries = [{"battery": "traction", "bus": "alive"}]
    head = {"schema": 1, "gateway": gateway, "time": NOW}
    return f"{gateway}/status", {**head, "state": state, "batteries": batteries, "bays": [], "problems": [], **fields}


def health(gateway, soh, loss=None, **fields):
    return f"{gateway}/traction/health", {
        "schema": 1,
        "gateway": gateway,
        "time": NOW,
        "battery": "traction",
        "seq": 1,
        "soh_percent": soh,
        "interval_percent": soh and [soh - 2, soh + 2],
        "capacity_ah": soh,
        "nominal_ah": 100,
        "basis": {"kind": "calibrated", "text": "A test."},
        "forecast": loss and {"end_of_life_percent": 80, "end_of_life": None, "soh_in_1_year_percent": soh - loss},
        "pending_calibrations": [],
        **fields,
    }


def request(gateway, name, reason):
    head = {"schema": 1, "gateway": gateway, "time": NOW, "battery": "traction", "seq": 2}
    return f"{gateway}/traction/calibration/{name}", {**head, "request": name, "state": "pending", "reason": reason}
