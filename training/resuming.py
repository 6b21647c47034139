"""What a resumed run takes from its folder, and what it refuses to change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.config import load_settings
from gpurecon.network.checkpoint import read_checkpoint

from .settings import TrainSettings

# These say how long a run lasts, how often it saves, and which processes draw its patches.
_MAY_CHANGE = ("steps", "validate_every", "keep_every", "workers")
# Runs that were saved before a setting existed lack it. These are the values with which they
# trained. A new setting whose default changes the training belongs here.
_IMPLIED_SETTINGS = {"generated_share": 0.0, "tracings": "complete", "average_steps": 0}


@dataclass(frozen=True)
class SavedRun:
    """The run that a folder's ``last.pt`` holds.

    Attributes
    ----------
    folder
        The run folder.
    provenance
        The inputs, seed and settings of the run, and the checkpoint that it fine-tunes, if any.
    state
        The step, the history and the optimiser's state, as `loop.fit` saved them.
    """

    folder: Path
    provenance: dict[str, Any]
    state: dict[str, Any]

    @classmethod
    def read(cls, folder: PathLike) -> SavedRun | None:
        """Return the run in a folder, or None if the folder has no ``last.pt``."""
        last = Path(folder, "last.pt")
        if not last.exists():
            return None
        content = read_checkpoint(last)
        if "training" not in content:
            raise InputError(f"{last}: holds no training state; fine-tune it with `start_from`")
        return cls(Path(folder), content["provenance"], content["training"])

    @property
    def seed(self) -> int:
        return int(self.provenance["seed"])

    @property
    def start_from(self) -> str | None:
        """The checkpoint that the run fine-tunes, as a path or ``"shipped"``, if it records one."""
        return self.provenance.get("checkpoint")

    def reading(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options for reading the data, with the run's own where none is ``given``."""
        saved = self.provenance.get("reading", {})
        return {name: saved.get(name) if value is None else value for name, value in given.items()}

    def settings(self, config: TrainSettings | PathLike | None = None) -> TrainSettings:
        """Return the run's own settings, with those that ``config`` states in their place.

        A preset or a TOML file states only the settings that it names. A `TrainSettings` states
        all. `check_same` refuses any change that a run cannot take.
        """
        if isinstance(config, TrainSettings):
            return config
        saved = _IMPLIED_SETTINGS | self.provenance["settings"]
        try:
            settings = TrainSettings.from_mapping(saved)
        except SettingsError as error:
            raise InputError(
                f"{self.folder}: cannot be resumed by this version ({error}); upgrade gpurecon"
            ) from None
        if config is None:
            return settings

        class SavedAsDefaults(TrainSettings):
            """`load_settings` hands `from_mapping` just the settings that a file names."""

            @classmethod
            def from_mapping(cls, values: Mapping[str, Any]) -> Any:
                return TrainSettings.from_mapping({**saved, **values})

        return load_settings(SavedAsDefaults, config)

    def check_network(self, name: str | None) -> None:
        """Refuse another module than the run's. ``name`` is its class, or None for our network."""
        if (before := self.provenance.get("network")) != name:
            remedy = f"give that {before} as" if before else "leave out"
            raise InputError(
                f"{self.folder}: was started with another network; {remedy} `network`, or choose "
                "another folder"
            )

    def check_same(self, provenance: Mapping[str, Any]) -> None:
        """Raise `InputError` if a run with this provenance has other data, seed or settings.

        A setting that the saved run lacks is not compared. Nor is the checkpoint to start from, as
        a resumed run goes on from its own weights.
        """
        saved, given = _choices(self.provenance), _choices(provenance)
        for name, value in given.items():
            if name not in _MAY_CHANGE and saved.get(name, value) != value:
                raise InputError(
                    f"{self.folder}: was started with {name} = {saved[name]}, not {value}; "
                    "resume with the same, or choose another folder"
                )
        before, now = self.provenance.get("data"), provenance.get("data")
        if before is not None and now is not None and before != now:
            changed = min(name for name in before | now if before.get(name) != now.get(name))
            raise InputError(
                f"{self.folder}: was started with other data, as {changed} has changed; restore "
                "that, or fine-tune its best.pt into another folder with `start_from`"
            )


def _choices(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Return the inputs, the seed, each setting and each option for reading, by name."""
    choices = {"input": provenance["input"], "seed": provenance["seed"], **provenance["settings"]}
    return choices | provenance.get("reading", {})
