"""Armijo's condition, which every line search here asks of a step."""

_SHARE = 1e-4  # The usual one: any real decrease passes, and rounding errors do not.


def decreases_enough(before: float, after: float, predicted: float) -> bool:
    """predicted: the decrease of the objective's linear model. NaN never passes."""
    return after <= before - _SHARE * predicted
