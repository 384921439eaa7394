from pathlib import Path

from causalmed.display import references

MANUAL = Path(__file__).parents[2] / "docs" / "references.md"


def test_each_citation_is_an_entry_in_the_manual():
    listed = " ".join(MANUAL.read_text(encoding="utf-8").replace("*", "").replace("\N{EN DASH}", "-").split())
    works = [work for name, work in vars(references).items() if name.isupper() and isinstance(work, str)]
    assert works
    assert [work for work in works if f"- {work}" not in listed] == []


def test_citations_and_references_take_apas_form():
    works = references.NATURAL_EFFECTS, references.AGREMA, references.HISTORY_DRAW, references.BOOTSTRAP
    hyphenated = "Lin S-H (2017). A title. Epidemiology 28, 266-274."
    cite = references.Citations()
    text, entries = references.in_apa_style(cite(*works[:2], hyphenated, "A plug-in's own words"), [*works, hyphenated])
    assert text == " (Robins & Greenland, 1992; Lee et al., 2021; Lin, 2017; A plug-in's own words)"
    assert entries[0].startswith("Robins, J. M., & Greenland, S. (1992). Identifiability")
    assert entries[0].endswith(" effects. Epidemiology, 3(2), 143–155.")
    assert entries[1].startswith("Lee, H., Cashin, A. G., Lamb, S. E., et al. (2021).") and ": The AGReMA" in entries[1]
    assert entries[2].startswith("Zheng, W., & van der Laan, M.") and entries[2].endswith(" Inference, 5(2).")
    assert entries[3] == "Efron, B., & Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman and Hall."
    assert entries[4] == "Lin, S.-H. (2017). A title. Epidemiology, 28, 266–274."
