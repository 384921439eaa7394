from causalmed.results.rows import index_of

__all__ = ["index_of"]
