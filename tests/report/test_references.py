from pathlib import Path

from causalmed.display import references

MANUAL = Path(__file__).parents[2] / "docs" / "references.md"


def test_each_citation_is_an_entry_in_the_manual():
    listed = " ".join(MANUAL.read_text(encoding="utf-8").replace("*", "").replace("\N{EN DASH}", "-").split())
    works = [work for name, work in vars(references).items() if name.isupper()]
    assert works
    assert [work for work in works if f"- {work}" not in listed] == []
