"""The `causalmed` command."""

import io
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from causalmed_graphs.errors import CausalMedError, CausalMedWarning, DataError, FileError

if TYPE_CHECKING:
    from causalmed.study import Study

# The readers and writers check paths, and say more than click would.
_PATH = click.Path(path_type=Path, readable=False)
_study_file = click.argument("file", type=_PATH)
_data_option = click.option("--data", type=_PATH, help="Read this table in place of the file's `data`.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="causalmed", message="causalmed %(version)s")
def main() -> None:
    """Causal mediation analysis of the study in a YAML or JSON file."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console's code page may lack a column's letters.


@main.command()
@_study_file
@_data_option
def check(file: Path, data: Path | None) -> None:
    """Say what the graph identifies, and which approach suits the study.

    With data, also check the table and the analysis. The status is 1 if the analysis would be refused.
    """
    with _messages(), _loaded(file) as study:
        click.echo(f"{study.identify()}\n")
        table = data or study.data
        click.echo(study.recommend(table))
        if table is not None:
            study.compile(table)
        else:
            _check_without_data(study)


@main.command()
@_study_file
@_data_option
@click.option("--json", "json_path", type=_PATH, help="Save the result as JSON.")
@click.option("--report", type=_PATH, help="Write a report.")
def run(file: Path, data: Path | None, json_path: Path | None, report: Path | None) -> None:
    """Estimate the effects, as the file's `analysis` says."""
    with _messages() as shown:
        with _loaded(file) as study:
            if (source := data or study.data) is None:
                raise DataError(f"There are no data. Give --data, or name a table as `data` in {file.name}.")
            _check_outputs({"--json": json_path, "--report": report}, {"the study": file, "the data": source})
            result = study.estimate(source)
        click.echo(result)
        shown.update(result.warnings)
        if json_path is not None:
            result.save(json_path)
        if report is not None:
            result.report(report)


def _check_without_data(study: "Study") -> None:
    from causalmed.analysis.run import situations_for
    from causalmed.options.declaration import options_for
    from causalmed.recommend.recommendation import choose
    from causalmed_graphs.errors import NotIdentifiedError

    options = options_for(study, {})
    for situation in situations_for(study, None, options).values():
        choose(situation)
    if not (study.identify().identified or options.allow_unidentified):
        raise NotIdentifiedError("The graph identifies no effect. Close the open paths that are shown above.")


def _check_outputs(outputs: Mapping[str, Path | None], inputs: Mapping[str, Path]) -> None:
    """Refuse before a long analysis, not after it."""
    taken = {path.expanduser().resolve(): purpose for purpose, path in inputs.items()}
    for option, path in outputs.items():
        if path is not None:
            target = path.expanduser().resolve()
            if (purpose := taken.setdefault(target, option)) != option:
                raise FileError(f"{option} would overwrite {path}, which is the file for {purpose}. Give another name.")
            if not target.parent.is_dir():
                raise FileError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")


@contextmanager
def _loaded(file: Path) -> Iterator["Study"]:
    """The study in a file. An error in the block that knows its key gets the file's line too."""
    from causalmed.files.study_files import read_study_file
    from causalmed.study import Study

    document, study = read_study_file(file), Study.load(file)
    try:
        yield study
    except CausalMedError as error:
        location = tuple(getattr(error, "location", ()))
        if location and location[0] not in ("design", "nodes"):
            location = ("analysis", *location)
        if not (location := location or document.naming(getattr(error, "column", ""))):
            raise
        vars(error)["location"] = location
        with document.located():
            raise


@contextmanager
def _messages() -> Iterator[set[str]]:
    """Shows each warning once, unless the block adds it to those already shown, and an error with no traceback."""
    shown: set[str] = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CausalMedWarning)
        try:
            yield shown
        except CausalMedError as error:
            raise click.ClickException(str(error)) from None
        finally:
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                if text not in shown:
                    click.echo(f"Warning: {text}", err=True)
