"""What a release offered keeps working."""

import json

import pytest
from interface import RECORD, breaks, describe, still_works


def test_nothing_that_was_recorded_has_broken():
    assert breaks(json.loads(RECORD.read_text()), describe()) == []


def test_all_that_is_public_is_recorded():
    """An addition is for good. If it is meant, run `python tests/interface.py`."""
    assert describe() == json.loads(RECORD.read_text())


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("a b=1 * c=2", True),
        ("a b=1 d=0 * e=0 c=2", True),
        ("a b=1 c=2", True),
        ("b=1 a * c=2", False),
        ("z b=1 * c=2", False),
        ("a b=3 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=1", False),
        ("a b=1 * c=2 d", False),
    ],
)
def test_a_break_is_told_from_an_addition(new, works):
    assert still_works(["a", "b=1", "*", "c=2"], new.split()) is works
