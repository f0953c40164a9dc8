"""How far the log has been published. A mark that is raised would keep advice from the plant."""

from agent.storage import chain
from agent.storage.archive import files
from agent.storage.database import MARKS, Database, check_value

LANES = {"alerts_published": "kind = 'alert'", "published": "kind != 'alert'"}
"""Each mark, and the records that it speaks for."""
REPLACE_RETAINED = 2
"""`resend` is 1 while all that stands is to be sent again, and this to clear the rest too."""


def changed(database: Database) -> list[str]:
    """The marks that the agent did not write so. Format 1 has no check values."""
    head, found = chain.head(database).seq, []
    for key in MARKS:
        value = database.get(key)
        name, check = check_value(key, value)
        agrees = database.version == 1 or database.get(name) == (None if value is None else check)
        is_possible = value is None or (type(value) is int and value <= max(head, REPLACE_RETAINED))
        if not (agrees and is_possible):
            found.append(key)
    return found


def reset_changed(database: Database, now: int) -> None:
    """Publish again all that a changed mark may have hidden, and put that on record."""
    if keys := changed(database):
        start = files.sealed_to(database)
        body = {"marks": {key: str(database.get(key)) for key in keys}, "from": start + 1}
        chain.append(database, [chain.Entry(chain.RESEND, None, now, body)])
        for key in LANES.keys() & keys:
            database.put(key, start)
        database.put(
            "resend", REPLACE_RETAINED if database.get("resend") == REPLACE_RETAINED else 1
        )


def first_unpublished(database: Database, until: int) -> int:
    """The first record that the broker has yet to confirm, or the one after record `until`."""
    query = "SELECT min(seq) FROM records WHERE seq > ? AND seq <= ? AND publish AND "
    sealed = files.sealed_to(database)
    return min(
        database.value(query + which, max(database.get(key) or 0, sealed), until) or until + 1
        for key, which in LANES.items()
    )
