import json

from tests.interface import interface
from tests.support import REFERENCE


def test_what_was_released_is_still_offered_and_what_is_offered_is_recorded():
    released, now = json.loads((REFERENCE / "interface.json").read_text()), interface()

    def lacking(wanted, offered):
        subjects = [subject for subject in wanted if subject not in offered]
        parts = [
            f"{subject}: {part}"
            for subject in wanted.keys() & offered.keys()
            for part in wanted[subject]
            if part not in offered[subject]
        ]
        return subjects + sorted(parts)

    assert lacking(released, now) == [], "Programs may rely on these."
    assert lacking(now, released) == [], "If these are here to stay, record them: see interface.py."
