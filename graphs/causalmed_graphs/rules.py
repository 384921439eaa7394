"""A value that is worked out for each person."""

from dataclasses import dataclass

from causalmed_graphs.errors import GraphError
from causalmed_graphs.helpful import with_fields_in_help


@with_fields_in_help
@dataclass(frozen=True, repr=False)
class Rule:
    """Sets an exposure, or holds a mediator, at a value that depends on the person. Python never runs its text.

    Example:
        >>> cm.Exposure("dose", active=cm.Rule("dose - 2"), reference=cm.Rule("dose")).active
        Rule('dose - 2')
    """

    text: str
    """An expression, as in a formula. A name is that node's latest value, and `visit` is the time. The node's own name
    is the value that it would have taken.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or not self.text.strip():
            raise GraphError(
                f"A Rule is text, as in Rule('dose - 2'), not {self.text!r}. For one value, give it plainly."
            )

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"
