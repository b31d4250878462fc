"""TRL's parser of flags and YAML, with one clear message for each mistake."""

import difflib
import os
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NoReturn, get_type_hints

import yaml
from trl import TrlParser

from infotree.train.config.numbers import check_numbers

_EVAL_FLAG_NAMES = {"model": "model_name_or_path", "max_tokens": "max_completion_length"}


class _Parser(TrlParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)  # argparse would bury the message under the usage of 250 flags


def parse_flags(classes: Sequence[type], argv: list[str]) -> Any:
    """Return one instance of each dataclass, filled from the flags, which override the options of `--config FILE`.

    In TRL's YAML, `env` is a mapping of environment variables. Here it may also be an environment's id.
    """
    types: dict[str, str] = {}
    for cls in classes:
        hints = get_type_hints(cls)  # the parser rewrites each field's own type
        types |= {option.name: str(hints[option.name]).lower() for option in fields(cls) if option.init}
    parser = _Parser(classes, allow_abbrev=False)
    parser.add_argument("--config", help="A YAML file of options. Flags override it.")
    flags, unknown = parser.parse_known_args(argv)
    config = _read_config(flags.config) if flags.config else {}
    if isinstance(config.get("env"), dict):
        os.environ.update({name: str(value) for name, value in config.pop("env").items()})
    for name in [*unknown, *(name for name in config if name not in types)]:
        bare = name.lstrip("-").partition("=")[0].replace("-", "_")
        close = difflib.get_close_matches(_EVAL_FLAG_NAMES.get(bare, bare), types, n=1)
        raise ValueError(f"There is no option {name}." + (f" Did you mean {close[0]}?" if close else ""))

    # A scalar is passed as a flag, so that argparse converts and checks it. A default would go unchecked.
    words = [f"--{name}={value}" for name, value in config.items() if isinstance(value, str)]
    others = {name: value for name, value in config.items() if not isinstance(value, str)}
    for name, value in others.items():
        if value is not None and type(value).__name__ not in types[name]:
            raise ValueError(f"{flags.config}: {name} cannot be a {type(value).__name__}.")
    parser.set_defaults_with_config(**others)
    parsed = parser.parse_args_into_dataclasses(words + argv, look_for_args_file=False)[: len(classes)]
    for options in parsed:
        check_numbers({option.name: getattr(options, option.name, None) for option in fields(options)})
    return parsed


def _read_config(path: str) -> dict[str, Any]:
    """Read a YAML file of options. Scalars stay strings, since YAML would read `eval_strategy: no` as false."""
    config: dict[str, Any] = {}
    with open(path, "rb") as file:  # YAML's reader tells UTF-8 from UTF-16 by the byte-order mark
        try:
            loader = yaml.SafeLoader(file)
            document = loader.get_single_node()
            if not isinstance(document, yaml.MappingNode):
                raise ValueError(f"{path} must hold a YAML mapping of options to values.")
            for key, node in document.value:
                if str(key.value) in config:
                    raise ValueError(f"{path}, line {key.start_mark.line + 1}: {key.value} is set twice.")
                is_text = isinstance(node, yaml.ScalarNode) and not node.tag.endswith(":null")
                config[str(key.value)] = node.value if is_text else loader.construct_object(node, deep=True)
        except yaml.reader.ReaderError as error:
            raise ValueError(f"{path}: this is not plain text ({error.reason}). Save it as UTF-8.") from None
        except yaml.YAMLError as error:
            raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    return config
