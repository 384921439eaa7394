"""Parallel mediators: a group has no order within it, and its members may share hidden causes."""

from collections.abc import Iterable

from causalmed_graphs.fields import is_list, refusal
from causalmed_graphs.nodes import Mediator, Node


def parallel(*mediators: str | Mediator, group: str | None = None, **fields: object) -> tuple[Mediator, ...]:
    """Mediators that are measured at one time, with no causal order among them.

    Args:
        *mediators: Their names, or whole `Mediator` nodes where they differ in family or formula.
        group: The group's name, as in the row `via[group]`. By default it is their names, joined by " + ".
        **fields: Fields of `Mediator` to give them all, such as `family`. A node keeps those that it sets itself.

    Returns:
        The mediators, to be unpacked into a study with `*`.

    Example:
        >>> study = cm.Study(cm.Exposure("a"), *cm.parallel("sleep", "mood", family="linear"), cm.Outcome("y"))
        >>> study.graph.groups
        {'mood + sleep': ('mood', 'sleep')}
    """
    if not mediators or any(is_list(each) and not isinstance(each, Node) for each in mediators):
        raise refusal("parallel() takes each mediator on its own, as in parallel('m1', 'm2'). Unpack a list with *.")
    nodes = [each if isinstance(each, Mediator) else Mediator(each) for each in mediators]
    name = " + ".join(sorted(node.name for node in nodes)) if group is None else group
    grouped = []
    for node in nodes:
        own = {key: value for key, value in node.to_dict().items() if key != "role"}
        if own.get("group", name) != name:
            raise refusal(f"{node.name!r} is already in the group {node.group!r}. Leave out its `group`.", "group")
        grouped.append(Mediator(**{**fields, **own, "group": name}))
    return tuple(grouped)


def mediator_groups(nodes: Iterable[Node]) -> dict[str, tuple[str, ...]]:
    """Each group's members in the order of their names, with the groups as listed. A lone mediator is its own."""
    members: dict[str, list[str]] = {}
    for node in nodes:
        if isinstance(node, Mediator):
            members.setdefault(node.group or node.name, []).append(node.name)
    return {group: tuple(sorted(names)) for group, names in members.items()}


def in_one_group(one: Node, other: Node) -> bool:
    """Whether two nodes are parallel mediators."""
    group = getattr(one, "group", None)
    return group is not None and group == getattr(other, "group", None)
