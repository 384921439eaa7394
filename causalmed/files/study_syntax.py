"""YAML and JSON read as plain data, with the line of every key.

The parsers supply only a stream of events. Values are built here, so no tag is ever acted on and
the limits apply before anything grows.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NoReturn

import yaml

from causalmed.core.notices import warn
from causalmed.files.text import folded
from causalmed_graphs.errors import FileError
from causalmed_graphs.fields import Level

MAX_BYTES = 2_000_000
MAX_DEPTH = 32
MAX_VALUES = 200_000
MAX_DIGITS = 100

Location = tuple[str | int, ...]

# The values of these keys are names, so `name: 1.50` means the column headed "1.50".
_TEXT_KEYS = frozenset(
    {"name", "label", "parents", "affects", "event", "entry", "strata", "offset", "formula", "random"}
    | {"columns", "time", "subject", "weights", "cluster", "by", "auxiliary", "data", "edges"}
    | {"group", "variance", "zero", "fpc", "matched", "subset", "moderator", "items", "moderates", "rule"}
)
# The values of these keys are levels, and so is any value under a column's name. NULL may well be one.
_LEVEL_KEYS = frozenset({"active", "reference", "control", "level", "levels", "at_least", "missing_codes"})
_BY_COLUMN = frozenset({"at", "moderator", "population", "shift", "changes_at"})
# The mappings whose keys are our words rather than the user's columns, and the keys whose values are too.
# These may be typed in any letter case. Families and approaches may be plug-ins, which spell their own names.
_SECTIONS = frozenset(
    {(), ("nodes",), ("design",), ("design", "case_control"), ("design", "replicates")}
    | {("analysis",), ("analysis", "inference"), ("analysis", "missing")}
)
_KEYWORD_KEYS = frozenset(
    {"role", "scale", "at", "draw", "measure", "inference", "method", "interval", "missing"}
    | {"split", "estimand", "residuals"}
)
_NULLS = ("", "~", "null", "Null", "NULL")
_BOOLEANS = {"true": True, "True": True, "TRUE": True, "false": False, "False": False, "FALSE": False}
_NUMBER = re.compile(r"[-+]?(?:0|[1-9][0-9]*|(?=\.[0-9]))(?P<fraction>(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)")
_CURLY_QUOTES = tuple("“”„‘’‚«»")
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[][{}\n]|[^][{}\s,:]+')
_TOO_DEEP = f"values are nested more than {MAX_DEPTH} deep. Check the brackets and the indentation."
_STRAIGHTEN = 'Use straight quotes (") in place of curly ones.'


@dataclass
class _Node:
    """A scalar as typed, a list, or a mapping (whose children are its keys and values by turns)."""

    line: int
    kind: type
    text: str = ""
    plain: bool = False
    children: list["_Node"] = field(default_factory=list)


def parse(text: str, name: str, *, as_json: bool) -> tuple[object, dict[Location, int]]:
    """The file's content, and the line on which each part of it starts."""
    reader = _Reader(text, name)
    root = reader.compose(reader.json_events() if as_json else reader.yaml_events())
    content = reader.build(root, ()) if root else None
    if not as_json:  # JSON's text is always in quotes.
        for concern in reader.concerns:
            warn(concern)
    return content, reader.lines


def needs_quotes(text: str) -> bool:
    """Whether `text`, written bare, would be read back as something else."""
    return text in _NULLS or text in _BOOLEANS or bool(_NUMBER.fullmatch(text)) or bool(_bare_fault(text))


def _bare_fault(text: str) -> str:
    if text.startswith(_CURLY_QUOTES):
        return f"{text[:40]!r} starts with a curly quote. {_STRAIGHTEN}"
    if text != text.strip():
        return f"{text[:40]!r} has a non-breaking or wide space at one end. Use ordinary spaces."
    return ""


def _keys(location: Location) -> tuple[str, ...]:
    return tuple(part for part in location if isinstance(part, str))


def is_name(location: Location) -> bool:
    keys = _keys(location)
    # The keys of `at` are the user's columns, which may well be called "time" or "weights". So are those of `random`.
    return bool(keys) and (keys[-1] in _TEXT_KEYS or "random" in keys) and _BY_COLUMN.isdisjoint(keys[:-1])


class _Reader:
    def __init__(self, text: str, name: str) -> None:
        self.text, self.name = text, name
        self.lines: dict[Location, int] = {}
        self.values = self.characters = 0
        self.concerns: list[str] = []

    def refuse(self, line: int, message: str) -> NoReturn:
        raise FileError(f"{self.name}, line {line}: {message}") from None

    def refuse_syntax(self, line: int, problem: str, remedy: str, opened: int | None = None) -> NoReturn:
        """Report a syntax error, with the likely cause if its line shows one."""
        lines = self.text.split("\n")
        typed = lines[min(line, len(lines)) - 1]
        indent = typed[: len(typed) - len(typed.lstrip())]
        if typed.startswith("```"):
            remedy = "Remove the code fence (```) around the text."
        elif any(quote in typed for quote in _CURLY_QUOTES):
            remedy = _STRAIGHTEN
        elif re.search(r"[^\S \t]", typed):
            remedy = "Replace the non-breaking or wide spaces with ordinary ones."
        elif re.search(r":[^\S \t\n]", "\n".join(lines[:line])):  # It shows only on a later line.
            remedy = "Replace the non-breaking or wide space after an earlier colon with an ordinary one."
        elif "\t" in indent and "YAML" in problem:
            remedy = "Indent with spaces, not tabs."
        elif re.search(r'"[^"]*\w:?\\', typed):
            remedy = "Write paths with / in place of backslashes."
        context = f", in the part that starts on line {opened}" if opened and opened != line else ""
        self.refuse(line, f"{problem}{context}. {remedy}")

    def yaml_events(self) -> Iterator[tuple[int, yaml.Event]]:
        if control := yaml.reader.Reader.NON_PRINTABLE.search(self.text):
            line = self.text.count("\n", 0, control.start()) + 1
            self.refuse(line, f"there is a control character ({control[0]!r}). Remove it.")
        try:
            for event in yaml.parse(self.text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
                yield (event.start_mark.line + 1 if event.start_mark else 1), event
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            if "nesting depth" in str(error.problem):  # libyaml may meet its own limit before ours.
                self.refuse(line, _TOO_DEEP)
            self.refuse_syntax(
                line,
                f"this is not valid YAML ({error.problem})",
                "Check the indentation and brackets, and put quotes round text that holds : # * or &.",
                error.context_mark.line + 1 if error.context_mark else None,
            )

    def json_events(self) -> Iterator[tuple[int, yaml.Event]]:
        try:
            json.loads(self.text, parse_int=str)
        except json.JSONDecodeError as error:
            remedy = "Check the commas, double quotes and brackets; JSON allows no comments or final commas."
            self.refuse_syntax(error.lineno, f"this is not valid JSON ({error.msg})", remedy)
        except RecursionError:
            self.refuse(1, _TOO_DEEP)
        line = 1
        for match in _JSON_TOKEN.finditer(self.text):
            token = match[0]
            if token == "\n":
                line += 1
            elif token in "[{":
                start = yaml.SequenceStartEvent if token == "[" else yaml.MappingStartEvent
                yield line, start(None, None, True)
            elif token in "]}":
                yield line, yaml.CollectionEndEvent()
            elif token.startswith('"'):
                yield line, yaml.ScalarEvent(None, None, (False, True), json.loads(token), style='"')
            elif token.endswith(("NaN", "Infinity")):
                self.refuse(line, f"{token} is not a number that JSON allows. Give a finite number.")
            else:
                yield line, yaml.ScalarEvent(None, None, (True, False), token)

    def compose(self, events: Iterator[tuple[int, yaml.Event]]) -> _Node | None:
        """The tree of nodes, in which an alias shares its anchor's node."""
        stream = _Node(1, list)
        open_nodes = [stream]
        anchors: dict[str, _Node] = {}
        for count, (line, event) in enumerate(events):
            if isinstance(event, yaml.CollectionEndEvent):
                open_nodes.pop()
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    self.refuse(line, f"*{event.anchor} refers to no earlier anchor. Quote it if it is text.")
                open_nodes[-1].children.append(anchors[event.anchor])
            elif isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent):
                if event.tag:
                    self.refuse(line, f"a study file is plain data, without tags. Remove {event.tag!r}.")
                parent = open_nodes[-1]
                if isinstance(event, yaml.ScalarEvent):
                    node = _Node(line, str, event.value, plain=not event.style)
                else:
                    node = _Node(line, dict if isinstance(event, yaml.MappingStartEvent) else list)
                    open_nodes.append(node)
                parent.children.append(node)
                if event.anchor:
                    anchors[event.anchor] = node
            # Each value takes at most two events, and the stream itself a few.
            self.check_limits(line, depth=len(open_nodes) - 1, values=count // 2 - 2)
        documents = [node for node in stream.children if node.kind is not str or node.text]
        if len(documents) > 1:
            self.refuse(documents[1].line, "a second document starts here. Keep one study in a file.")
        return documents[0] if documents else None

    def check_limits(self, line: int, depth: int, values: int) -> None:
        if depth > MAX_DEPTH:
            self.refuse(line, _TOO_DEEP)
        if values > MAX_VALUES or self.characters > MAX_BYTES:
            self.refuse(
                line,
                f"the file holds more than {MAX_VALUES:,} values or {MAX_BYTES:,} characters once its "
                "aliases are expanded. Keep only the study in it, and the data in a file of their own.",
            )

    def count(self, node: _Node, depth: int) -> None:
        self.values += 1
        self.characters += len(node.text)
        self.check_limits(node.line, depth, self.values)

    def build(self, node: _Node, location: Location) -> object:
        self.count(node, len(location))
        self.lines.setdefault(location, node.line)
        if node.kind is list:
            return [self.build(child, (*location, i)) for i, child in enumerate(node.children)]
        if node.kind is dict:
            content = {}
            for name, (key, value) in self.entries(node, len(location), _keys(location) in _SECTIONS).items():
                self.lines[(*location, name)] = key.line
                content[name] = self.build(value, (*location, name))
            return content
        return self.scalar(node, location)

    def scalar(self, node: _Node, location: Location) -> Level | None:
        text, keys = self.typed_text(node), _keys(location)
        if keys and keys[-1] in _KEYWORD_KEYS and keys[:-1] in _SECTIONS:
            text = folded(text)
        is_level = (keys[:1] == ("nodes",) and keys[-1] in _LEVEL_KEYS) or not _BY_COLUMN.isdisjoint(keys[:-1])
        if not node.plain or (is_level and text in ("Null", "NULL")):
            return text
        if text == "null" and is_level and isinstance(location[-1], str):
            self.concerns.append(
                f"{self.name}, line {node.line}: '{location[-1]}: null' was read as giving no value. If null is a "
                'level, put it in quotes, as "null"; otherwise remove the key.'
            )
        if text in _NULLS and location[-1:] != ("name",):
            in_list_of_names = is_name(location) and isinstance(location[-1], int)
            return text if text and in_list_of_names else None
        if is_name(location):
            return text
        if number := _NUMBER.fullmatch(text):
            if len(text) > MAX_DIGITS or math.isinf(float(text)):
                self.refuse(node.line, f"the number {text[:20]} is too large or too long. Shorten or quote it.")
            return float(text) if number["fraction"] else int(text)
        return _BOOLEANS.get(text, text)

    def typed_text(self, node: _Node) -> str:
        if node.plain and (fault := _bare_fault(node.text)):
            self.refuse(node.line, fault)
        return node.text

    def entries(self, node: _Node, depth: int, is_section: bool) -> dict[str, tuple[_Node, _Node]]:
        """A mapping's keys and values, with those that it takes from others through `<<`."""
        own: dict[str, tuple[_Node, _Node]] = {}
        for key, value in zip(node.children[::2], node.children[1::2], strict=True):
            self.count(key, depth)
            if key.kind is not str:
                self.refuse(key.line, "a key must be a word, not a list or a mapping. Check the brackets.")
            name = folded(key.text) if is_section else self.typed_text(key)
            if name in own:
                self.refuse(key.line, f"key {name!r} was already given on line {own[name][0].line}. Keep one.")
            own[name] = key, value
        if "<<" in own and own["<<"][0].plain:
            key, shared = own.pop("<<")
            for source in shared.children if shared.kind is list else [shared]:
                self.count(source, depth)
                if source.kind is not dict:
                    self.refuse(key.line, "<< takes its keys from a mapping. Give it an alias of one.")
                own = self.entries(source, depth + 1, is_section) | own
        return own
