import re
from collections import defaultdict

from cbsm.packages import PACKAGES
from tests.support.needs import ROOT


def stem(name):
    """The same for fit and fitting, history and histories, or solve and solving."""
    bare = re.sub(r"(ing|ies|es|s|e|y)$", "", name)
    return re.sub(r"(.)\1$", r"\1", bare)


def test_no_two_modules_differ_only_by_a_plural_or_an_ing():
    assert {stem("fitting"), stem("histories")} == {stem("fit"), stem("history")}
    names = defaultdict(set)
    for package in ("cbsm", *PACKAGES):
        for path in (ROOT / package).rglob("*.py"):
            name = path.parent.name if path.stem == "__init__" else path.stem
            names[stem(name)].add(name)
    assert [alike for alike in names.values() if len(alike) > 1] == []
