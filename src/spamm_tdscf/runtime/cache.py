"""The folder that jobs share for what takes long to make, and its entries."""

import hashlib
import os
import warnings
from functools import cache
from pathlib import Path

from platformdirs import user_cache_dir

from spamm_tdscf.runtime.files import replacing

DIGEST = hashlib.sha256().digest_size


@cache
def cache_root() -> Path:
    """SPAMM_TDSCF_CACHE, else the user's cache folder: never the install folder, which may be read-only."""
    return Path(os.environ.get("SPAMM_TDSCF_CACHE") or user_cache_dir("spamm-tdscf")).absolute()


def fingerprint(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def read_entry(path: Path) -> bytes | None:
    """None if the entry is absent, unreadable or damaged, so that it is made again."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[DIGEST:] if stored[:DIGEST] == hashlib.sha256(stored[DIGEST:]).digest() else None


def write_entry(path: Path, content: bytes) -> None:
    """The umask sets the permissions."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(hashlib.sha256(content).digest() + content)
    except OSError as error:
        _warn_of_failed_write(path.parent.parent, error.strerror)


@cache
def _warn_of_failed_write(root: Path, cause: str | None) -> None:
    warnings.warn(
        f"cannot keep compiled kernels and basis sets in {root} ({cause}), so every run makes them again; "
        "set SPAMM_TDSCF_CACHE to a folder that can be written",
        stacklevel=1,
    )
