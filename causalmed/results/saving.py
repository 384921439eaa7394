"""Results as versioned JSON.

A result's public fields are saved by name, and read by their declared types. So a field that is added with a
default needs no change here, and old files still load. Version 2 adds the covariance of the effects, and
version 3 the measurement of latent nodes and the `parts` of a study with several exposures or outcomes.
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Any, Literal, NoReturn, Union, get_args, get_origin

import pandas as pd

from causalmed.core.notices import warn
from causalmed.estimands.effects import ANALOGUE, Effect, as_kept, decomposition
from causalmed.estimands.measures import as_measure
from causalmed.files.atomic import write_atomically
from causalmed.files.plain import from_plain, to_plain
from causalmed.files.text import decode, read_bytes
from causalmed.options.declaration import Declaration
from causalmed.results.findings import Findings, Found
from causalmed.results.weights import WeightSummary
from causalmed_graphs.errors import CausalMedError, FileError
from causalmed_graphs.graph import Graph

FORMAT, VERSION = "causalmed result", 3
StudyReader = Callable[[Mapping[str, Any]], Declaration]
_LEARNER = "$learner"
_ESTIMATES = ("estimate", "std_error", "conf_low", "conf_high")


def write_result(path: str | os.PathLike[str], result: Findings) -> None:
    content = {"format": FORMAT, "version": VERSION, **to_plain(_unpacked(result))}
    parts = (f"{json.dumps(key)}: {json.dumps(part, allow_nan=False)}" for key, part in content.items())
    write_atomically(path, "{\n" + ",\n".join(parts) + "\n}\n")


def read_result(path: str | os.PathLike[str], kind: type[Found], study_from: StudyReader) -> Found:
    """The saved result as this class. `study_from` makes and checks its study."""
    path = Path(path).expanduser()
    text = decode(read_bytes(path), path.name)
    if text.guessed:
        warn(f"{path.name} is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8.")
    try:
        content = json.loads(text.content, object_pairs_hook=_each_key_once)
    except (ValueError, RecursionError) as error:
        _refuse_damaged(path, f"it is not valid JSON ({error})")
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise FileError(f"{path.name} is not a result that Result.save wrote. For a study file, use Study.load.")
    if (version := content.pop("version", None)) not in range(1, VERSION + 1):
        if isinstance(version, int) and version > VERSION:
            raise FileError(f"{path.name} is a result of version {version}, which needs a later causalmed. Upgrade it.")
        _refuse_damaged(path, f"{version!r} is not a known version")
    try:
        return _result(from_plain(content), kind, study_from)
    except KeyError as error:
        _refuse_damaged(path, f"it lacks {error}")
    except (CausalMedError, TypeError, ValueError, OverflowError, RecursionError) as error:
        _refuse_damaged(path, str(error))


def _result(saved: dict[str, Any], kind: type[Found], study_from: StudyReader) -> Found:
    pairs = tuple(_result(dict(each), kind, study_from) for each in saved.pop("parts", ()))
    saved["study"] = _study(saved["study"], study_from)
    saved["details"] = _unpacked(_with_records(saved["details"]))
    result: Found = replace(_record(saved, kind, "result"), _parts=pairs)
    _check_whole(result)
    return result


def _with_records(details: dict[str, Any]) -> dict[str, Any]:
    """The first saved results lack the records of their effects and measure, so those are made from their names."""
    if "effects" in details:
        return details
    requires = {effect.name: effect.requires for effect in decomposition(("y1", "y1m"), details["scale"])}
    effects = {}
    for name, label in dict(details["labels"]).items():
        words, needs = str(label).removesuffix(ANALOGUE), requires.get(name, "mediated")
        effect = Effect(name, words, form=details["forms"][name], requires=needs)
        effects[name] = as_kept(effect, details["scale"], analogue=str(label).endswith(ANALOGUE))
    return details | {"effects": effects, "measured": as_measure(details["measure"])}


@dataclass(frozen=True)
class SavedLearner:
    """Stands for a scikit-learn estimator in a result that was loaded. Only its description was saved."""

    description: str

    def fit(self, *arguments: object, **keywords: object) -> NoReturn:
        raise FileError(
            f"A saved result keeps only the name of {self.description}. Give the estimator itself to fit it again."
        )

    def __repr__(self) -> str:
        return f"<{self.description}, saved by name only>"


def _saved(record: Any) -> dict[str, Field[Any]]:
    """The public fields, and the private ones that are marked as saved, by their keys in the file."""
    kept = (field for field in fields(record) if field.metadata.get("saved", not field.name.startswith("_")))
    return {field.name.removeprefix("_"): field for field in kept}


def _unpacked(value: object) -> Any:
    """`value` with its records as mappings, and any estimator by its description."""
    if isinstance(value, Declaration):
        value = value.to_dict()
    if isinstance(value, WeightSummary):  # The labels of its rows may identify participants.
        value = replace(value, largest=value.largest.reset_index(drop=True))
    if hasattr(value, "fit") and not isinstance(value, pd.DataFrame | pd.Series):
        return {_LEARNER: value.description if isinstance(value, SavedLearner) else " ".join(repr(value).split())}
    if is_dataclass(value):
        value = {key: getattr(value, field.name) for key, field in _saved(value).items()}
    if isinstance(value, Mapping):
        return {key: _unpacked(item) for key, item in value.items()}
    return [_unpacked(item) for item in value] if isinstance(value, list | tuple) else value


def _with_learners(value: object) -> Any:
    if isinstance(value, dict):
        if value.keys() == {_LEARNER}:
            return SavedLearner(str(value[_LEARNER]))
        return {key: _with_learners(item) for key, item in value.items()}
    return [_with_learners(item) for item in value] if isinstance(value, list) else value


def _typed(value: Any, kind: Any, where: str) -> Any:
    """`value` as the type that a field declares. The file never chooses a class."""
    origin, parts = get_origin(kind), get_args(kind)
    if kind is Any:
        return _with_learners(value)
    if origin in (Union, UnionType):
        for part in sorted(parts, key=lambda part: part is not type(value)):
            try:
                return _typed(value, part, where)
            except TypeError:
                continue
    elif origin is Literal and value in parts:
        return value
    elif origin in (Mapping, dict) and isinstance(value, dict):
        return {key: _typed(item, parts[1], f"{where}.{key}") for key, item in value.items()}
    elif origin in (Sequence, list, tuple) and isinstance(value, list):
        items = [_typed(item, parts[0], where) for item in value]
        return tuple(items) if origin is tuple else items
    elif is_dataclass(kind) and isinstance(value, dict):
        return _record(value, kind, where)
    elif origin is None and isinstance(value, (int, float) if kind is float else kind):
        return value
    raise TypeError(f"{where} holds a value of the wrong type")


def _study(saved: object, study_from: StudyReader) -> Declaration:
    """A learner's name is no model, so it joins the study after the checks, and is refused by any that follow."""
    if not isinstance(saved, dict):
        raise TypeError("result.study holds a value of the wrong type")
    content = _with_learners(saved)
    nodes = content["nodes"]
    checked = [{key: each for key, each in dict(node).items() if not isinstance(each, SavedLearner)} for node in nodes]
    study = study_from(content | {"nodes": checked})
    study.graph = Graph(nodes, study.graph.edges)
    return study


def _record(content: dict[str, Any], kind: Any, where: str) -> Any:
    saved = _saved(kind)
    for key, field in saved.items():
        if key not in content and field.default is MISSING and field.default_factory is MISSING:
            raise KeyError(f"{where}.{key}")
    if unknown := [f"{where}.{key}" for key in content if key not in saved]:
        warn(f"This causalmed does not know {', '.join(unknown)}, and left it out. Upgrade causalmed to read it all.")
    given = {key: field for key, field in saved.items() if key in content}
    return kind(**{field.name: _typed(content[key], field.type, f"{where}.{key}") for key, field in given.items()})


def _check_whole(result: Findings) -> None:
    for table, columns in ((result.table, (*_ESTIMATES, "p_value")), (result.means, _ESTIMATES)):
        for name in columns:
            if table[name].dtype != float:
                raise ValueError(f"its column {name!r} is not numeric")
    for effect in result.table.index.get_level_values("effect"):
        _ = result.details.labels[effect], result.details.forms[effect], result.details.effects[effect]


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(content := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return content


def _refuse_damaged(path: Path, fault: str) -> NoReturn:
    fault += "" if fault.endswith((".", "?")) else "."
    raise FileError(f"{path.name} is damaged: {fault} Save the result again, or restore the file.") from None
