"""Keeps the database under its size by thinning old samples. No charge or result is ever deleted."""

from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.health.fold import PAIRING_S
from soh_gateway.sessions.thinning import EVERY_S, thinned
from soh_gateway.store import blobs
from soh_gateway.store.database import transaction

FILL = 0.9  # of the cap; the rest is room for the next charges
BATCH = 10
# A charge near a capacity test is training data, so it stays a level finer than the others for as long as it can.
_NEXT = f"""select samples.id from samples join charges on charges.id = charge join clocks on clocks.id = clock
    join assignments using (charge) where analysed and thinned < {len(EVERY_S)}
    order by thinned + exists (select 1 from calibrations where battery = assignments.battery and not withdrawn
        and abs(time_s - end_s - utc_offset_s) <= {PAIRING_S}), charge limit {BATCH}"""


def used_bytes(db: Database) -> int:
    """The database's size without its free pages."""
    sql = "select (page_count - freelist_count) * page_size"
    return int(db.execute(f"{sql} from pragma_page_count, pragma_freelist_count, pragma_page_size").fetchone()[0])


def thin_some(db: Database, cap_bytes: float) -> bool:
    """Thins a few charges, oldest first, if the database is nearly full. Returns whether it did."""
    if used_bytes(db) <= FILL * cap_bytes:
        return False
    blocks = db.execute(_NEXT).fetchall()
    with transaction(db):
        for (block,) in blocks:
            sql = "select charge, data, thinned, first_row, last_row from samples join charges on charges.id = charge"
            number, data, level, first, last = db.execute(f"{sql} where samples.id = ?", [block]).fetchone()
            charge = thinned(Charge(blobs.unpack(data), first, last), level + 1)
            values = [blobs.pack(charge.samples), level + 1, block]
            db.execute("update samples set data = ?, thinned = ? where id = ?", values)
            db.execute(
                "update charges set first_row = ?, last_row = ? where id = ?", [charge.first, charge.last, number]
            )
            owner = "select battery from assignments where charge = ?"  # its checkpoints were made from finer samples
            db.execute(f"delete from kept_checkpoints where battery = ({owner})", [number])
    return bool(blocks)
