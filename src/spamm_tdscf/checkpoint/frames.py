"""The finished frames of a trajectory, as a folder of JSON files, to which every rank adds its own."""

import json
from pathlib import Path
from typing import Any

from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.files import atomic_file, make_folder

FORMAT = 1
SETTINGS = "settings.json"
_UNTOUCHED = "it is left untouched, so name another folder or remove it"


class FrameFolder:
    """A record holds the `digest` of a frame's input, and its `result` or its `error`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def check(self, settings: dict[str, Any]) -> None:
        """Refuses another calculation's folder. An empty file, as mktemp makes, has nothing to lose."""
        folder = self.folder
        if folder.is_file() and folder.stat().st_size:
            raise InputError(
                f"the checkpoint of an ensemble is a folder, but {folder} is a file; {_UNTOUCHED}"
            )
        if (stored := self._read(SETTINGS)) is None:
            if folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir()):
                raise InputError(f"the folder {folder} holds files, but is no checkpoint; {_UNTOUCHED}")
            return
        for key, ours in ({"format": FORMAT} | settings).items():
            if stored.get(key, None if ours else ours) != json.loads(json.dumps(ours)):
                raise InputError(
                    f"the checkpoint {folder} was written for another {key} ({stored.get(key)}, not {ours}); "
                    + _UNTOUCHED
                )

    def create(self, settings: dict[str, Any]) -> None:
        if self.folder.is_file():
            self.folder.unlink()
        make_folder(self.folder)
        self._write(SETTINGS, {"format": FORMAT} | settings)

    def has(self, number: int) -> bool:
        """Whether this frame is finished."""
        return "result" in (self.read(number) or {})

    def require(self, number: int, digest: str) -> None:
        if (self.read(number) or {}).get("digest") != digest:
            raise InputError(
                f"the checkpoint {self.folder} was written for another trajectory or topology: its frame "
                f"{number} differs; {_UNTOUCHED}"
            )

    def read(self, number: int) -> dict[str, Any] | None:
        return self._read(f"frame{number}.json")

    def write(self, number: int, record: dict[str, Any]) -> None:
        self._write(f"frame{number}.json", record)
        if "result" in record:
            self.progress(number).unlink(missing_ok=True)

    def progress(self, number: int) -> Path:
        """The checkpoint of a frame that is under way."""
        return self.folder / f"frame{number}.h5"

    def _read(self, name: str) -> dict[str, Any] | None:
        try:
            return dict(json.loads((self.folder / name).read_bytes()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{self.folder / name} is damaged ({error}); remove it") from None

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with atomic_file(self.folder / name) as file:
            file.write(json.dumps(content).encode())
