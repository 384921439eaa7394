from causalmed_graphs.styles import writable

__all__ = ["writable"]
