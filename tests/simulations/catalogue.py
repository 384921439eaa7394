"""Every setting: the basic ones, and those of each module in `topics`, which make one table each."""

from importlib import import_module
from pathlib import Path

from tests.simulations import settings

_TOPICS = sorted(path.stem for path in (Path(__file__).parent / "topics").glob("*.py"))

_MODULES = [import_module(f"tests.simulations.topics.{topic}") for topic in _TOPICS]

#: By heading. That of a topic is the first line of its docstring.
GROUPS = settings.GROUPS | {each.__doc__.splitlines()[0].rstrip("."): each.SETTINGS for each in _MODULES}
SETTINGS = {setting.name: setting for group in (*GROUPS.values(), settings.RUTH) for setting in group}
