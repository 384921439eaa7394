"""How well the latent nodes are measured, as a result keeps it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from causalmed.display.blocks import Block, Grid, Row, Text
from causalmed.display.displayed import PaperTable
from causalmed.display.numbers import p_value, rounded
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.verdict import in_words

_HEADER = ("Scale, item", "Loading (SE)", "Std.", "ω", "α", "χ² (df)", "p", "CFI", "TLI", "RMSEA (90% CI)", "SRMR")


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False)
class Measurement(PaperTable):
    """The loadings, the reliability and the fit of each latent node, as a table for a paper."""

    table: pd.DataFrame
    """By node and item: `loading` in the first item's units, its `std_error`, `standardised`, `error_variance`,
    `intercept`, and how many `answered`."""
    scales: pd.DataFrame
    """By node: the number of `items`; `omega` and `alpha` of their sum; the `reliability` of the score, and the latent
    `sd`; and `chi_square`, `df`, `p_value`, `cfi`, `tli`, `rmsea`, `rmsea_low`, `rmsea_high` and `srmr`."""

    @classmethod
    def joined(cls, parts: Sequence["Measurement"]) -> "Measurement":
        """Gather the nodes of several studies.

        Args:
            parts: The measurement of each study.

        Returns:
            Each node as the first study that has it measured it.
        """
        table, scales = pd.concat([each.table for each in parts]), pd.concat([each.scales for each in parts])
        return cls(table[~table.index.duplicated()], scales[~scales.index.duplicated()])

    @property
    def methods(self) -> str:
        """Sentences for a paper's methods."""
        factors, known = self.scales[self.scales["items"] > 0], self.scales[self.scales["items"] == 0]
        sentences = []
        if len(factors):
            each = [f"{row.Index} ({row.items} items, ω = {row.omega:.2f})" for row in factors.itertuples()]
            sentences.append(
                f"We measured {in_words(each)} by {'a factor each' if len(each) > 1 else 'one factor'}, fitted by "
                "maximum likelihood to all the answers that were given, and took Bartlett's scores."
            )
        if len(known):
            each = [f"{row.reliability:g} for {row.Index}" for row in known.itertuples()]
            sentences.append(f"We took the reliability to be {in_words(each)}.")
        sentences.append(
            "Linear models were corrected for the scores' errors (Croon 2002; Rosseel and Loh 2022), and any other "
            "model was integrated over normal latent values. The standard errors count the measurement model."
        )
        return " ".join(sentences)

    @property
    def citations(self) -> tuple[str, ...]:
        """The works that `methods` cites."""
        return (
            "Croon M (2002). Using predicted latent scores in general latent structure models. In Marcoulides G, "
            "Moustaki I (editors), Latent Variable and Latent Structure Models, 195-223. Erlbaum.",
            "Rosseel Y, Loh WW (2022). A structural after measurement approach to structural equation modeling. "
            "Psychological Methods.",
        )

    def _exported(self) -> pd.DataFrame:
        loadings = self.table.reset_index(level="item")
        return self.scales.join(loadings).set_index("item", append=True)

    def _page(self, *, whole: bool = False) -> Iterator[Block]:
        yield Text("Measurement of the latent variables", "caption")
        rows = [Row([*cells, *[""] * (len(_HEADER) - len(cells))], indented=item) for cells, item in self._rows()]
        used = [k for k in range(len(_HEADER)) if any(row.cells[k] for row in rows)]
        rows = [Row([row.cells[k] for k in used], indented=row.indented) for row in rows]
        yield Grid([_HEADER[k] for k in used], rows, [k > 0 for k in used])
        if len(self.table):
            yield Text(
                "Each scale has its own factor, in the units of its first item. Std. is the standardised loading. "
                "McDonald's ω and Cronbach's α are of the items' sum, with reversed items turned round.",
                "small",
            )

    def _rows(self) -> Iterator[tuple[list[str], bool]]:
        for node, scale in self.scales.iterrows():
            if not scale["items"]:
                yield [f"{node} (reliability {scale['reliability']:g})"], False
                continue
            cells = [str(node), "", "", rounded(scale["omega"], 2), rounded(scale["alpha"], 2)]
            if scale["df"]:
                cfi, tli, rmsea, low, high, srmr = (
                    rounded(scale[key], 3) for key in ("cfi", "tli", "rmsea", "rmsea_low", "rmsea_high", "srmr")
                )
                test = f"{rounded(scale['chi_square'], 2)} ({scale['df']:.0f})"
                cells += [test, p_value(scale["p_value"]), cfi, tli, f"{rmsea} ({low} to {high})", srmr]
            yield cells, False
            for item, row in pd.DataFrame(self.table.xs(node)).iterrows():
                error = "fixed" if pd.isna(row["std_error"]) else rounded(row["std_error"], 2)
                yield [str(item), f"{rounded(row['loading'], 2)} ({error})", rounded(row["standardised"], 2)], True
