from causalmed_graphs.fields import Rule

__all__ = ["Rule"]
