"""Turns format 1, which held instances of private classes by module and name, into format 2.

Such an instance arrives as a bag of its old attributes: of a stand-in class if its module is gone,
and else of today's class of that name. The public object that holds it turns it into plain data.
"""

from typing import Any

from skexperts._storage.format_1 import experts, mixers


def to_format_2(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an instance of the public class `kind` as format 2 has it."""
    return experts.migrated(kind, mixers.migrated(kind, state))
