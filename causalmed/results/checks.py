from causalmed.results.findings import checks_table

__all__ = ["checks_table"]
