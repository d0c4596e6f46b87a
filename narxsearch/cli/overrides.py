"""What the user typed, as overrides that Hydra's grammar leaves unchanged."""

import re

from narxsearch.tracking.passwords import withheld

# Keys whose values are paths and names. Those of the first kind may be positions too.
_COLUMNS = ("data.inputs", "data.outputs", "data.time", "data.sheet", "data.run")
_TEXTS = (
    "data.path",
    "data.missing",
    "output_dir",
    "start_from",
    "physics",
    "model",
    "input",
    "output",
    "feedforward",
    "search.terms",
    "tracking.uri",
    "tracking.experiment",
    "tracking.register_as",
)
_PATHS = ("output_dir", "start_from", "physics", "model")
_ASSIGNMENT = re.compile(
    r"(\+*)(data\.\w+|output_dir|start_from|physics|model|input|output|feedforward|search\.terms"
    r"|tracking\.\w+)=(.*)",
    re.DOTALL,
)
# Quotes, escapes, interpolations and sweeps show that the user is speaking Hydra.
_IN_GRAMMAR = re.compile(
    r"""(^|[\[,])\s*['"]|\\[,:=()\[\]{} ]|\$\{|^(range|choice|glob|sort|shuffle)\("""
)
OVERRIDE = re.compile(r"[+~]*[a-z_]+([./]\w+)*=.*|~[a-z_.]+", re.DOTALL)


def with_override(arguments: list[str], override: str) -> list[str]:
    """Adds an override beside the others, since Hydra takes them only in one piece."""
    places = (i for i, argument in enumerate(arguments) if OVERRIDE.fullmatch(argument))
    first = next(places, 0)
    return [*arguments[:first], override, *arguments[first:]]


def protected(argument: str, is_sweep: bool) -> str:
    """Quotes an argument, or Hydra would read 2024_01 as a number and refuse a space."""
    if (match := _ASSIGNMENT.fullmatch(argument)) is None:
        return argument
    prefix, key, value = match.groups()
    if key == "data.separator" and value and not value.strip():
        return f"{prefix}{key}={'tab' if value == chr(9) else 'whitespace'}"
    if key == "tracking.uri" and not value.startswith("${"):
        value = re.sub(r"""(['"])(.*?)\1""", lambda m: m[1] + withheld(m[2]) + m[1], value)
        argument = f"{prefix}{key}={value}"
    is_literal = key in _COLUMNS + _TEXTS and not _IN_GRAMMAR.search(value)
    if not is_literal and _parses(argument) and (is_sweep or value != ","):
        return argument

    def item(text: str) -> str:
        text = withheld(text.strip()) if key == "tracking.uri" else text.strip()
        is_position = re.fullmatch(r"0|[1-9][0-9]*", text) and key not in _TEXTS
        return text if is_position or text in ("null", "") else quoted(text)

    def choice(text: str) -> str:
        if re.fullmatch(r"\[.*\]", text, re.DOTALL) and key not in _PATHS:
            return f"[{','.join(map(item, _split(text[1:-1])))}]"
        return f"[{item(text)}]" if key == "search.terms" else item(text)

    return f"{prefix}{key}={','.join(map(choice, _split(value) if is_sweep else [value]))}"


def _split(text: str) -> list[str]:
    """Splits a text at the commas outside any brackets."""
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "[(") - (character in "])")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def quoted(text: str) -> str:
    """Quotes a value for Hydra. Plain words stay bare, since overrides also name folders."""
    if re.fullmatch(
        r"(?!(true|false|null|nan|inf)$)(\.*/|[a-z])[a-z0-9_./:@+-]*", text, re.I | re.A
    ):
        return text
    text = re.sub(r"(\\*)\$\{", lambda m: m[1] * 2 + "\\${", text)
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + m[2].replace("'", "\\'"), text)
    return f"'{escaped}'"


def _parses(argument: str) -> bool:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True
