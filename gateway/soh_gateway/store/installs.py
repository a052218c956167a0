"""The bundles that `models install` or a rollout has put into the database. They are backed up and exported with it."""

import hashlib
import json
from dataclasses import dataclass

from sqlite_utils import Database

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import GatewayError

LEARNT_HERE = "local-"  # begins the version of what a depot has learnt from its own vehicles


def type_install_name(pack_type: str, version: str) -> str:
    """The name of a type's bundle. One that is installed by hand has its folder's name, and so no slash."""
    return f"{pack_type}/{version}"


def is_learnt_here(name: str) -> bool:
    """Whether this is the name of a bundle that a depot has learnt from its own vehicles."""
    return name.partition("/")[2].startswith(LEARNT_HERE)


@dataclass(frozen=True)
class Install:
    """A bundle that a battery was given at some time."""

    number: int
    name: str
    time_s: float
    card: str

    @property
    def version(self) -> str | None:
        """That of a type's bundle, or None for one that was installed by hand."""
        return self.name.partition("/")[2] or None

    @property
    def is_learnt_here(self) -> bool:
        """Whether a depot has learnt it from its own vehicles."""
        return is_learnt_here(self.name)


class Installs:
    """One battery's installs, as a stack: the last that is not rolled back is in use."""

    def __init__(self, db: Database, battery: str) -> None:
        self._db = db
        self._battery = battery

    def stack(self) -> list[Install]:
        """The install that is in use, then those that rolling back would bring back."""
        if not self._db["installs"].exists():  # a snapshot of format 1
            return []
        sql = "select id, name, time_s, card from installs where battery = ? and not rolled_back order by id desc"
        return [Install(*row) for row in self._db.execute(sql, [self._battery])]

    def bundle(self, install: Install) -> Bundle:
        """The bundle of an install, with its checksums verified."""
        card, files = json.loads(install.card), {}
        for name, checksum in card["sha256"].items():
            row = self._db.execute("select content from bundles where sha256 = ?", [checksum]).fetchone()
            if row is None or hashlib.sha256(row[0]).hexdigest() != checksum:
                raise GatewayError(f"the installed model {install.name} has lost its {name}. Install it again")
            files[name] = row[0]
        return Bundle(card, files)

    def add(self, name: str, bundle: Bundle, time_s: float) -> None:
        """Stores a bundle as the one in use. Call this in a transaction."""
        checksums = {file: hashlib.sha256(content).hexdigest() for file, content in bundle.files.items()}
        for file, content in bundle.files.items():
            self._db.execute("replace into bundles values (?, ?)", [checksums[file], content])
        card = json.dumps({**bundle.card, "sha256": checksums})
        self._db.execute("insert into installs values (null, ?, ?, ?, ?, false)", [self._battery, name, time_s, card])

    def roll_back(self, install: Install) -> None:
        """Undoes an install, and deletes the files that no other needs. Call this in a transaction."""
        self._db.execute("update installs set rolled_back = true where id = ?", [install.number])
        needed = "select value from installs, json_each(card, '$.sha256') where not rolled_back"
        self._db.execute(f"delete from bundles where sha256 not in ({needed})")
