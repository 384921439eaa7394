from causalmed.models.fitting.likelihood import Likelihood


def in_blocks(whole: Likelihood) -> Likelihood:
    return whole
