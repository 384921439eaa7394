"""How well the latent nodes are measured, as a result keeps it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from causalmed.display.blocks import Block, Grid, Row, Text
from causalmed.display.displayed import PaperTable
from causalmed.display.exports import Captioned, captioned
from causalmed.display.numbers import p_value, rounded
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.verdict import in_words

_FIT = ("Scale", "Given reliability", "ω", "α", "χ² (df)", "p", "CFI", "TLI", "RMSEA (90% CI)", "SRMR")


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
                "maximum likelihood to all the answers that were given, and took Bartlett's scores."
            )
        if len(known):
            each = [f"{row.reliability:g} for {row.label}" for row in known.itertuples()]
            sentences.append(f"We took the reliability to be {in_words(each)}.")
        if self.corrected:
            sentences.append(
                "We corrected the linear models for the scores' errors (Croon 2002; Rosseel and Loh 2022)."
            )
        if self.integrated:
            sentences.append(f"We integrated the likelihood of {in_words(self.integrated)} over normal latent values.")
        return " ".join([*sentences, "The standard errors count the measurement model."])

    @property
    def citations(self) -> tuple[str, ...]:
        """The works that `methods` cites."""
        works = (
            "Croon M (2002). Using predicted latent scores in general latent structure models. In Marcoulides G, "
            "Moustaki I (editors), Latent Variable and Latent Structure Models, 195-223. Erlbaum.",
            "Rosseel Y, Loh WW (2022). A structural after measurement approach to structural equation modeling. "
            "Psychological Methods.",
        )
        return works if self.corrected else ()

    def _exported(self) -> pd.DataFrame:
        loadings = self.table.reset_index(level="item")
        return self.scales.join(loadings).set_index("item", append=True)

    def _page(self, *, whole: bool = False) -> Iterator[Block]:
        return self._blocks(one_table=False)

    def _captioned(self) -> Captioned:
        """An export has room for one table, so the fit goes in its notes."""
        return captioned(list(self._blocks(one_table=True)))

    def _blocks(self, *, one_table: bool) -> Iterator[Block]:
        fit = [_fit_cells(scale) for _, scale in self.scales.iterrows()]
        if len(self.table):
            yield Text("Loadings of the latent variables", "caption")
            yield Grid(("Scale and item", "Loading (SE)", "Standardised"), list(self._loadings()), (False, True, True))
            yield Text("Each scale has its own factor, in the units of its first item.", "small")
        if one_table and len(self.table):
            for label, *cells in fit:
                shown = (f"{name} = {cell}" for name, cell in zip(_FIT[1:], cells, strict=True) if cell)
                yield Text(f"{label}: {'; '.join(shown)}.", "small")
        else:
            used = [k for k in range(len(_FIT)) if any(cells[k] for cells in fit)]
            yield Text("Reliability and fit of the latent variables", "caption")
            yield Grid([_FIT[k] for k in used], [Row([row[k] for k in used]) for row in fit], [k > 0 for k in used])
        if len(self.table):
            yield Text(
                "McDonald's ω and Cronbach's α are of the items' sum, with reversed items turned round.", "small"
            )

    def _loadings(self) -> Iterator[Row]:
        for node, items in self.table.groupby(level="node", sort=False):
            yield Row([self.scales["label"][str(node)]], "heading")
            for item, row in items.droplevel("node").iterrows():
                error = "fixed" if pd.isna(row["std_error"]) else rounded(row["std_error"], 2)
                cells = [str(item), f"{rounded(row['loading'], 2)} ({error})", rounded(row["standardised"], 2)]
                yield Row(cells, indented=True)


def _fit_cells(scale: pd.Series) -> list[str]:
    cells = [scale["label"], "" if scale["items"] else f"{scale['reliability']:g}"]
    cells += [rounded(scale["omega"], 2), rounded(scale["alpha"], 2)]
    if scale["df"] > 0:
        keys = ("cfi", "tli", "rmsea", "rmsea_low", "rmsea_high", "srmr")
        cfi, tli, rmsea, low, high, srmr = (rounded(scale[key], 3) for key in keys)
        test = f"{rounded(scale['chi_square'], 2)} ({scale['df']:.0f})"
        cells += [test, p_value(scale["p_value"]), cfi, tli, f"{rmsea} ({low} to {high})", srmr]
    return cells + [""] * (len(_FIT) - len(cells))
