"""What `cbsm listen` tells besides the readings."""

Notes = list[str] | None
"""None where nobody listens. A plain sentence names something that the message lacks."""


class Caution(str):
    """A reason to doubt a reading that counts all the same."""


class Unmapped(str):
    """The name of a machine, one of whose items holds nothing that the config maps."""
