"""The folder that a command writes its results to."""

import tempfile
from pathlib import Path

from lumivo_ros.errors import InputError


def prepare_folder(folder: Path) -> None:
    """Fail now, and not after the run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there: {error.strerror}") from None
