"""What the daemon's log says of each message."""

import logging

from soh_gateway.daemon.lifecycle import _log_message
from soh_gateway.messages.payloads import battery_message, gateway_message


def test_a_battery_named_receipt_is_logged_and_a_receipt_is_not(caplog):
    caplog.set_level(logging.INFO)
    for sender in ("session", "health", "alert"):
        _log_message(gateway_message("depot", f"receipt/{sender}", 0, {"session": None, "error": None}))
    _log_message(battery_message("depot", "receipt", "session", 0, 1, {"charge_ah": 12.5}))
    _log_message(battery_message("depot", "receipt", "alert", 0, 2, {"message": "the disk is full"}))
    _log_message(gateway_message("depot", "reply", 0, {"id": "c1", "error": "no such battery"}))
    assert caplog.messages == [
        "receipt: a charge of 12.5 Ah has ended",
        "receipt: the disk is full",
        "command 'c1' was refused: no such battery",
    ]
