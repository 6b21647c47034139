"""The user's table that says which group, and which animal, each file belongs to."""

from __future__ import annotations

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import NamedTuple

import pandas as pd

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import some_names
from gpurecon.io.tables import column_name, read_table

logger = logging.getLogger(__name__)

_SUFFIX = re.compile(r"(\.ome)?\.[a-z][a-z0-9]*(\.gz)?$", re.IGNORECASE)  # not the .2 of cell.2
_GENOTYPE = re.compile(r"^(([a-z])\2)+$|/")  # in lower case: pairs of alleles, as aabb or shh/shh
_ANIMAL_LIKE_COLUMN = re.compile(r"animal|mouse|mice|subject|donor|^rat(_|s?$)")


class _Row(NamedTuple):
    file: str
    group: str
    animal: str  # empty if none is given


@dataclass(frozen=True)
class GroupTable:
    """The rows of a table of groups. ``source`` names the table in messages."""

    rows: tuple[_Row, ...]
    source: str

    @classmethod
    def read(cls, groups: pd.DataFrame | PathLike, key: str = "file") -> GroupTable:
        """Read a CSV file or a data frame with the columns ``key``, group and optionally animal."""
        if isinstance(groups, str | os.PathLike):
            key = column_name(key)  # as the file's headings are read
            source, table = str(groups), read_table(groups, texts=[key, "group"])
        else:
            source, table = "the table of groups", groups
        if missing := [name for name in (key, "group") if name not in table]:
            raise InputError(f"{source}: has no column {missing[0]}; add it")
        if "animal" not in table:
            for name in filter(_ANIMAL_LIKE_COLUMN.search, map(str, table)):
                logger.warning("%s: the column %s is not used; name it animal", source, name)

        texts = table.reindex(columns=[key, "group", "animal"]).astype(object).map(_as_text)
        texts["group"] = texts["group"].map(_merged_spellings(texts["group"].unique(), source))
        first_spelling: dict[str, str] = {}  # of each animal, so that m1 and M1 are not two
        rows: dict[str, _Row] = {}
        for file, group, animal in texts.itertuples(index=False):
            row = _Row(file, group, first_spelling.setdefault(animal.casefold(), animal))
            if file and rows.setdefault(file, row) != row:
                conflict = "in two groups" if rows[file].group != group else "for two animals"
                raise InputError(f"{source}: {file} is listed {conflict}; keep one row")
        return cls(tuple(rows.values()), source)

    @property
    def has_animals(self) -> bool:
        """Whether any row names an animal."""
        return any(row.animal for row in self.rows)

    @property
    def group_names(self) -> list[str]:
        """The groups, in the order in which the table first names them."""
        return list(dict.fromkeys(row.group for row in self.rows if row.group))

    def assign(self, files: Sequence[str]) -> pd.DataFrame:
        """Return the ``group`` and ``animal`` of each of these distinct files, indexed by file.

        A row may give a file with or without its folders and its suffix, or with another suffix,
        such as that of the image that was traced. A file that no row gives is an error.
        """
        rows_by_stem = defaultdict(list)
        for row in self.rows:
            path = PureWindowsPath(row.file)
            short = path.stem if _SUFFIX.search(path.name) else path.name  # a.nii of a.nii.gz
            for stem in {*_stems(path.name), short.casefold()}:
                rows_by_stem[stem].append(row)

        file_of_row: dict[_Row, str] = {}
        for file in files:
            name = PureWindowsPath(_as_text(file)).name
            row = self._best_row(file, [r for stem in _stems(name) for r in rows_by_stem[stem]])
            if file_of_row.setdefault(row, file) != file:
                raise InputError(
                    f"{self.source}: {row.file} fits both {file_of_row[row]} and {file}; "
                    "give each a row, with its folder and suffix"
                )
        self._check_folders(file_of_row)
        if unused := [row.file for row in self.rows if row not in file_of_row]:
            logger.warning("%s: listed, but not measured: %s", self.source, some_names(unused))
        assigned = [(row.group, row.animal) for row in file_of_row]
        return pd.DataFrame(assigned, list(files), ["group", "animal"])

    def _check_folders(self, file_of_row: dict[_Row, str]) -> None:
        """Warn of files that lie in another folder than their rows say.

        Refuse one that lies in a folder of other rows instead, or in one named after another group.
        """
        known = {folder for row in self.rows for folder in _folders(row.file)}
        known |= {name.casefold() for name in self.group_names}
        elsewhere = []
        for row, file in file_of_row.items():
            found, given = _folders(_as_text(file)), _folders(row.file)
            differing = next((a for a, b in zip(found, given, strict=False) if a != b), None)
            if differing in known and differing not in (*given, row.group.casefold()):
                raise InputError(
                    f"{file}: is in no group, as {row.file} is in another folder; "
                    f"add it to {self.source}"
                )
            if found and given and found[0] != given[0]:
                elsewhere.append(f"{row.file} for {file}")
        if elsewhere:
            logger.warning(
                "%s: taken by name, though the folders differ: %s",
                self.source,
                some_names(elsewhere),
            )

    def _best_row(self, file: str, candidates: list[_Row]) -> _Row:
        """Return the candidate that is most like the file's path, and check that it is complete."""
        likeness = {row: _likeness(_as_text(file), row.file) for row in candidates}
        highest = max(likeness.values(), default=None)
        best = [row for row, score in likeness.items() if score == highest]
        if not best or not best[0].group:
            raise InputError(f"{file}: is in no group; add it to {self.source}")
        if len({(row.group, row.animal) for row in best}) > 1:
            raise InputError(
                f"{self.source}: both {best[0].file} and {best[1].file} fit {file}; keep one row"
            )
        return best[0]


def _merged_spellings(names: Sequence[str], source: str) -> dict[str, str]:
    """Return for each group's name the first one that differs from it only in case or blanks.

    Such names stay apart if they may be genotypes, as Aa and aa are, or if there is no other group.
    Either way there is a warning.
    """
    spellings = defaultdict(list)
    for name in filter(None, names):
        plain = unicodedata.normalize("NFKC", name).casefold()
        spellings[re.sub(r"[\s_]|\.$", "", plain)].append(name)
    merged = {name: name for name in names}
    for plain, alike in spellings.items():
        if len(alike) == 1:
            continue
        if _GENOTYPE.search(plain) or len(spellings) == 1:
            outcome = "are kept apart; if they are one group, spell them alike"
        else:
            outcome = "are taken as one; if they are not, rename one"
            merged |= dict.fromkeys(alike, alike[0])
        quoted = " and ".join(map(repr, alike))
        logger.warning(
            "%s: the groups %s differ only in case or punctuation, and %s", source, quoted, outcome
        )
    return merged


def _as_text(cell: object) -> str:
    """Return a cell as text, with accents composed as keyboards type them. A missing one is ""."""
    return "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell)).strip()


def _folders(file: str) -> list[str]:
    """Return the names of the folders in a file's path, in lower case and from the innermost."""
    return [folder.name.casefold() for folder in PureWindowsPath(file).parents if folder.name]


def _stems(name: str) -> list[str]:
    """Return a file name in lower case, with its suffix and without it."""
    return [name.casefold(), _SUFFIX.sub("", name).casefold()]


def _likeness(file: str, listed: str) -> tuple[int, bool, bool, bool]:
    """Return a sort key for how alike two paths are: by their last folders, and then by name."""
    path, other = PureWindowsPath(file), PureWindowsPath(listed)
    shared_folders = 0
    for folder, other_folder in zip(path.parts[-2::-1], other.parts[-2::-1], strict=False):
        if folder.casefold() != other_folder.casefold():
            break
        shared_folders += 1
    lacks_only_suffix = path.name == other.stem or path.stem == other.name
    return shared_folders, path.name == other.name, lacks_only_suffix, path.stem == other.stem
