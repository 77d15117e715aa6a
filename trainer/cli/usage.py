"""The text of `--help`."""

import inspect

from trainer.cli.commands import COMMANDS, REQUIRED
from trainer.cli.keys import Key

_OPTIONS = """options:
  -m, --multirun           run every combination of comma-separated values, each in its own folder under output_dir
  -cd, --config-dir DIR    also look for config files and groups in DIR
  -cn, --config-name NAME  start from the settings in NAME.yaml
  -c, --cfg job            print the settings and stop; --resolve fills in ${...}, --package KEY prints one section
  -h, --help               show this help
  --version                show the version

exit codes: 0 done, 1 failed, 2 bad input or config, 3 not converged, 75 stopped after saving (run again to resume)"""


def overview() -> str:
    """What the command does, and its verbs."""
    verbs = "\n".join(f"  {verb:<15}{_manual(verb).splitlines()[0]}" for verb in COMMANDS)
    return f"""usage: demand-trainer VERB [key=value ...] [options]

Hierarchical Bayesian price elasticities and demand forecasts from a sales table.

verbs:
{verbs}

examples:
  demand-trainer fit
  demand-trainer fit data.path=sales.csv 'data.columns.series=[store,brand]' output_dir=runs/first
  demand-trainer price run=runs/first data.path=costs.csv

demand-trainer VERB --help lists a verb's keys.

{_OPTIONS}"""


def verb_help(verb: str, sections: dict[str, dict[str, Key]], groups: dict[str, list[str]]) -> str:
    """A verb's examples, its config groups, and its keys with their defaults under the given headings."""
    parts = [f"usage: demand-trainer {verb} [key=value ...] [options]", _manual(verb)]
    if groups:
        parts.append("\n".join(["groups:", *(f"  {name}={'|'.join(options)}" for name, options in groups.items())]))
    for heading, keys in sections.items():
        parts.append("\n".join([f"{heading}:", *(_key_line(name, key) for name, key in keys.items())]))
    return "\n\n".join([*parts, _OPTIONS])


def _manual(verb: str) -> str:
    return inspect.getdoc(COMMANDS[verb]) or ""


def _key_line(name: str, key: Key) -> str:
    setting = f"{name} (required)" if key.default == REQUIRED else f"{name}={_spell(key.default)}"
    return f"  {setting:<36}  {key.help}".rstrip()


def _spell(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_spell, value))}]"
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)
