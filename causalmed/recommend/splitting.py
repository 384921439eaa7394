from causalmed.recommend.validation import check_split

__all__ = ["check_split"]
