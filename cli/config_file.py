"""Settings from a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

import click

from cbp_compress.cli.options import PATHS, SETTINGS
from cbp_compress.errors import InputError, suggest
from cbp_compress.files import read_text

_OPPOSITES = {flag[2:].replace("-", "_"): name for name, option in SETTINGS.items() for flag in option.secondary_opts}


def _convert(name: str, value: Any, folder: Path) -> Any:
    """As if it had been typed after its flag, except that paths start from the file's folder."""
    option = SETTINGS[name]
    if isinstance(value, bool) != option.is_flag:
        raise click.BadParameter("give true or false" if option.is_flag else "give a value, not true or false")
    if name == "layer" and isinstance(value, dict):
        value = [f"{pattern}={scheme}" for pattern, scheme in value.items()]
    if isinstance(value, dict):
        raise click.BadParameter("give a value, not a table")
    items = [str(item) for item in (value if isinstance(value, list) else [value])]
    if option.multiple:
        return tuple(option.type.convert(item, option, None) for item in items)
    text = ",".join(items)
    if name in PATHS or (name == "arch" and ".py:" in text):
        text = str(folder / Path(text).expanduser())
    return option.type.convert(text, option, None)


def read_config(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not valid TOML: {error}. Write lines such as scheme = "binary".') from error
    except RecursionError:
        raise InputError(f"{path} nests its values too deeply. A setting is a value, or one list.") from None
    config = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name in _OPPOSITES and isinstance(value, bool):
            name, value = _OPPOSITES[name], not value
        if name not in SETTINGS:
            raise InputError(
                f"{path} has an unknown key '{key}'.{suggest(name, SETTINGS)} Keys are named as the flags."
            )
        if name in config:
            raise InputError(f"{path} sets '{key}' twice. Keep one.")
        try:
            config[name] = _convert(name, value, path.parent)
        except click.BadParameter as error:
            raise InputError(f"{path} has a bad value for '{key}': {error.message.rstrip('.')}.") from error
    return config
