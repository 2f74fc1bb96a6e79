"""Reading a user's YAML as plain values, without the surprises of YAML 1.1."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from gridcore.errors import CaseError
from gridcore.io.text import MEGABYTE, decode, read_bytes

_MOST_BYTES = 4 * MEGABYTE
_DEEPEST = 30
_MOST_VALUES = 500_000


class _PlainLoader(yaml.SafeLoader):
    """A loader that reads 17:00, NO, 010 and 2020-01-01 as text and 1e3 as a number, and refuses repeated keys."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f'"{key.value}" is given twice', problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return node


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[0-9]+[eE][-+]?[0-9]+|[-+]?\.inf",
    "merge": r"<<",
}.items():
    _PlainLoader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def read_yaml(path: Path) -> Any:
    """Return the content of a YAML file as plain values, or raise a `CaseError` that says what is wrong with it."""
    try:
        text = decode(read_bytes(path, _MOST_BYTES, CaseError)).replace("\u00a0", " ")  # as pasted from a web page
        _check_size(text)
        return yaml.load(text, _PlainLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = (
            "; indent with spaces, and quote text that begins with ` @ or %"
            if "cannot start any token" in str(error.problem)
            else ""
        )
        raise CaseError(f"{path}{line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise CaseError(f"{path} is not YAML: {error}") from None


def _check_size(text: str) -> None:
    """Refuse YAML that is nested too deeply, or that its aliases would blow up, before anything is built from it."""
    sizes: dict[str, int] = {}
    opened: list[tuple[str | None, int]] = []
    total = 0
    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        problem = None
        if isinstance(event, yaml.AliasEvent):
            total += sizes.get(str(event.anchor), 1)
            problem = "an alias refers to itself" if any(anchor == event.anchor for anchor, _ in opened) else None
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[str(anchor)] = total - before
        elif isinstance(event, yaml.NodeEvent):
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, total))
            total += 1
            problem = f"tags such as {tag} are not read" if (tag := getattr(event, "tag", None)) else None
        if len(opened) > _DEEPEST:
            problem = f"nested more deeply than the limit of {_DEEPEST} levels"
        if total > _MOST_VALUES:
            problem = f"more than the limit of {_MOST_VALUES:,} values, with aliases counted in full"
        if problem:
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]
