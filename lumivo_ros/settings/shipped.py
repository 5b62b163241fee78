"""Finds the settings files that come with Lumivo, in a checkout or wherever it is installed."""

from pathlib import Path

from lumivo_ros.errors import SettingsError


def config_folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    if (package.parent / "package.xml").is_file():
        folders = [package.parent / "config"]
    else:
        folders = [prefix / "share" / package.name / "config" for prefix in package.parents]
    return next((folder for folder in folders if folder.is_dir()), folders[0])


def shipped_configs() -> dict[str, Path]:
    return {file.stem: file for file in sorted(config_folder().glob("*.yaml"))}


def find_config(name: str | Path) -> Path:
    """A settings file by its path, or a shipped one by its bare name, such as `kim2019`."""
    if Path(name).exists() and not Path(name).is_dir():
        return Path(name)
    shipped = shipped_configs()
    try:
        return shipped[str(name).removesuffix(".yaml")]
    except KeyError:
        raise SettingsError(
            f"{name}: no such settings file; the shipped ones are: {', '.join(shipped)}"
        ) from None
