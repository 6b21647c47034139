"""The keys of the window, and the letters that are left to name fibres."""

from enum import StrEnum
from string import ascii_uppercase


class Key(StrEnum):
    """The letter that is pressed for each action."""

    YES = "Y"
    NO = "N"
    CANNOT_TELL = "Q"
    LATER = "L"
    UNDO = "U"
    EXTEND = "E"
    ADD_BRANCH = "R"
    HIDE_LINES = "H"
    TURN = "T"


# The wording and the manual name A to D, so those must never become keys.
FIBRE_LETTERS = [letter for letter in ascii_uppercase if letter not in list(Key)]
