"""Turn a value as a user types it into one that Hydra's override grammar reads back unchanged."""

import contextlib
import re
from collections.abc import Collection

from trainer.cli.keys import Key
from trainer.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_RESOLVERS = ("oc.", "now:")


def split_commas(text: str) -> list[str]:
    """Split at the commas that are outside brackets and outside an item in quotes."""
    items, start, depth = [], 0, 0
    for token in re.finditer(rf"(?:^|(?<=[,\[]))\s*(?:{_QUOTED})\s*(?=$|[,\]])|[][(){{}},]", text):
        if token[0] in ("(", "[", "{"):
            depth += 1
        elif token[0] in (")", "]", "}"):
            depth = max(depth - 1, 0)
        elif token[0] == "," and depth == 0:
            items.append(text[start : token.start()])
            start = token.end()
    return [*items, text[start:]]


def quote(name: str, text: str, keys: dict[str, Key]) -> str:
    """The Hydra spelling of `text` as the value of the key `name`."""
    key = keys[name]
    if text == "null" and (key.optional or key.is_list):
        return "null" if key.optional else "[]"
    if key.is_list or (key.may_be_list and re.fullmatch(r"\[[^][]*\]", text)):
        if re.fullmatch(r"\$\{[^}]*\}", text) and _is_reference(text[2:], keys):
            return text
        if text.startswith("[") and text.endswith("]"):
            items = [item.strip() for item in split_commas(text[1:-1])]
        elif text.count("[") > text.count("]"):
            raise InputError(f"{name}={text} has no closing ]. Put the whole argument in quotes: '{name}=[a b,c]'.")
        else:
            items = [text]
        return f"[{','.join(_scalar(name, item, keys) for item in items if item)}]"
    if text in ("", "null"):
        raise InputError(f"{name} needs a value: {key.expected}{', or null' if key.optional else ''}.")
    return _scalar(name, text, keys)


def read_mapping(name: str, text: str) -> dict[str, list[float]] | None:
    """Names with lists of numbers. Hydra's grammar cannot quote such names, and columns may be called anything."""
    if text == "null":
        return None
    if text.startswith("{") and text.endswith("}"):
        entries = [re.fullmatch(r"(.+):\s*\[(.*)\]\s*", each) for each in split_commas(text[1:-1]) if each.strip()]
        with contextlib.suppress(ValueError):
            if None not in entries:
                return {
                    entry[1].strip().strip("'\""): [float(number) for number in entry[2].split(",")]
                    for entry in filter(None, entries)
                }
    raise InputError(f"Cannot read {name}={text}. Write it in quotes, as '{name}={{display:[0.5,0.2]}}'.")


def _scalar(name: str, text: str, keys: dict[str, Key]) -> str:
    if re.fullmatch(_QUOTED, text):
        return text
    key = keys[name]
    if key.kind is not str and "${" not in text:
        return _number_or_boolean(name, text, key)
    text = re.sub(
        r"(\\*)\$\{",
        lambda match: match[1] * 2 + ("${" if _is_reference(match.string[match.end() :], keys) else r"\${"),
        text,
    )
    return in_quotes(text)


def in_quotes(text: str) -> str:
    """`text` in single quotes. Hydra reads a backslash as an escape only in a run that ends at a quote."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda match: match[1] * 2 + (r"\'" if match[2] else ""), text) + "'"


def _number_or_boolean(name: str, text: str, key: Key) -> str:
    try:
        if key.kind is bool:
            return str({"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}[text.lower()])
        if key.kind is float:
            return str(float(text))
        return str(int(float(text)) if "e" in text.lower() and float(text).is_integer() else int(text))
    except (KeyError, ValueError):
        hint = " To run several values, add --multirun." if "," in text else ""
        raise InputError(f"{name} must be {key.expected}, not {text!r}.{hint}") from None


def _is_reference(after_brace: str, keys: Collection[str]) -> bool:
    """Whether `${` opens an interpolation, as in `${seed}` or `${oc.env:HOME}`, and is not part of a name."""
    return after_brace.startswith(_RESOLVERS) or after_brace.partition("}")[0] in keys
