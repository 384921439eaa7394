"""How well the latent nodes are measured, as a result keeps it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from causalmed.display import references
from causalmed.display.blocks import Block, Row, Text, numbers_grid
from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.displayed import PaperTable
from causalmed.display.exports import Captioned, captioned
from causalmed.display.numbers import rounded
from causalmed.display.references import Citations
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.verdict import in_words


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False)
class Measurement(PaperTable):
    """The loadings, the reliability and the fit of each latent node, as a table for a paper."""

    table: pd.DataFrame
    """By node and item: `loading` in the first item's units, its `std_error`, `standardised`, `error_variance`,
    `intercept`, and how many `answered`."""
    scales: pd.DataFrame
    """By node: its `label`; the number of `items`; `omega` and `alpha` of their sum; the score's `reliability`; the
    latent `sd`; and `chi_square`, `df`, `p_value`, `cfi`, `tli`, `rmsea`, `rmsea_low`, `rmsea_high` and `srmr`."""
    corrected: bool
    """Whether any linear model was corrected for the scores' errors."""
    integrated: tuple[str, ...]
    """The labels of the nodes whose models were integrated over latent values."""

    @classmethod
    def joined(cls, parts: Sequence["Measurement"]) -> "Measurement":
        """Gather the nodes of several studies.

        Args:
            parts: The measurement of each study.

        Returns:
            Each node as the first study that has it measured it.
        """
        table, scales = pd.concat([each.table for each in parts]), pd.concat([each.scales for each in parts])
        table, scales = table[~table.index.duplicated()], scales[~scales.index.duplicated()]
        integrated = tuple(dict.fromkeys(label for each in parts for label in each.integrated))
        return cls(table, scales, any(each.corrected for each in parts), integrated)

    @property
    def methods(self) -> str:
        """Sentences for a paper's methods."""
        factors, known = self.scales[self.scales["items"] > 0], self.scales[self.scales["items"] == 0]
        sentences = []
        if len(factors):
            each = [f"{row.label} ({row.items} items, ω = {row.omega:.2f})" for row in factors.itertuples()]
            sentences.append(
                f"We measured {in_words(each)} by {'a factor each' if len(each) > 1 else 'one factor'}, fitted by "
                "maximum likelihood to all the answers that were given, and took Bartlett's scores, in the units "
                "of the first item."
            )
        if len(known):
            each = [f"{row.reliability:g} for {row.label}" for row in known.itertuples()]
            sentences.append(f"We took the reliability to be {in_words(each)}.")
        if self.corrected:
            sentences.append(f"We corrected the linear models for the scores' errors{Citations()(*self.citations)}.")
        if self.integrated:
            sentences.append(f"We integrated the likelihood of {in_words(self.integrated)} over normal latent values.")
        return " ".join(sentences)

    @property
    def citations(self) -> tuple[str, ...]:
        """The works that `methods` cites."""
        return (references.FACTOR_SCORES, references.STRUCTURE_AFTER_MEASUREMENT) if self.corrected else ()

    def _exported(self) -> pd.DataFrame:
        loadings = self.table.reset_index(level="item")
        return self.scales.join(loadings).set_index("item", append=True)

    def _page(self, *, whole: bool = False) -> Iterator[Block]:
        return measurement_page(self, MEDICAL)

    def _captioned(self) -> Captioned:
        """An export has room for one table, so the fit goes in its notes."""
        return captioned(list(measurement_page(self, MEDICAL, one_table=True)))


def measurement_page(measurement: Measurement, conventions: Conventions, *, one_table: bool = False) -> Iterator[Block]:
    fits = {str(node): _fit(scale, conventions) for node, scale in measurement.scales.iterrows()}
    loadings = []
    for node, items in measurement.table.groupby(level="node", sort=False) if len(measurement.table) else ():
        loadings.append(Row([fits[str(node)]["Scale"]], "heading"))
        for item, row in items.droplevel("node").iterrows():
            error = "fixed" if pd.isna(row["std_error"]) else rounded(row["std_error"], 2)
            standardised = conventions.bounded(rounded(row["standardised"], 2))
            loadings.append(Row([str(item), f"{rounded(row['loading'], 2)} ({error})", standardised], indented=True))
    if loadings:
        yield Text("Loadings of the latent variables", "caption")
        yield numbers_grid(("Scale and item", "Loading (SE)", "Standardised"), loadings)
        yield from conventions.notes(["Each scale has its own factor, in the units of its first item."])
    if one_table and loadings:
        for fit in fits.values():
            shown = (f"{name} = {cell}" for name, cell in fit.items() if cell and name != "Scale")
            yield Text(f"{fit['Scale']}: {'; '.join(shown)}.", "small")
    else:
        header = [name for name in max(fits.values(), key=len) if any(fit.get(name) for fit in fits.values())]
        yield Text("Reliability and fit of the latent variables", "caption")
        yield numbers_grid(header, [Row([fit.get(name, "") for name in header]) for fit in fits.values()])
    if loadings:
        note = "McDonald's ω and Cronbach's α are of the items' sum, with reversed items turned round."
        yield from conventions.notes([note])


def _fit(scale: pd.Series, conventions: Conventions) -> dict[str, str]:
    def index(key: str, decimals: int = 3) -> str:
        return conventions.bounded(rounded(scale[key], decimals))

    given = "" if scale["items"] else conventions.bounded(f"{scale['reliability']:g}")
    cells = {"Scale": scale["label"], "Given reliability": given, "ω": index("omega", 2), "α": index("alpha", 2)}
    if scale["df"] > 0:
        cells["χ² (df)"] = f"{rounded(scale['chi_square'], 2)} ({scale['df']:.0f})"
        cells |= {"p": conventions.p_value(scale["p_value"]), "CFI": index("cfi"), "TLI": index("tli")}
        rmsea = conventions.with_limits(index("rmsea"), index("rmsea_low"), index("rmsea_high"))
        cells |= {"RMSEA (90% CI)": rmsea, "SRMR": index("srmr")}
    return cells
