"""Tells SQLite's errors apart by their remedy: wait for the disk, or recover the file."""

import sqlite3

_DISK = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite itself does not report, such as a block of samples that fails its checksum."""

    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


def disk_fault(error: BaseException) -> str | None:
    """The cause, if the error says that the database cannot be written. Another program's lock counts too."""
    return _cause(error, (*_DISK, sqlite3.SQLITE_BUSY))


def damage(error: BaseException) -> str | None:
    """The cause, if the error says that the file is damaged."""
    return _cause(error, _DAMAGE)


def _cause(error: BaseException | None, codes: tuple[int, ...]) -> str | None:
    while error:  # a rollback that fails too hides the first error
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in codes:
            return str(error)
        error = error.__context__
    return None
