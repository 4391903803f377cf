"""What the searches know of the registry's bounds, each as dear as hundreds of compiled nodes."""

from pyomo_mersp.bounds.registry import Method

WINNING_GAP_RATIO = 0.75  # to take a node from a cheaper bound
COLD_COST = 5  # what more steps add without a warm start, in nodes with one
MAX_RACED = 300  # with more variables, one relaxation in the kernel costs more than a heavy one


def cost(method: Method, m: int, is_warm: bool) -> float:
    """Nominal seconds."""
    return method.cost(m) + (0 if is_warm else COLD_COST * method.cost(min(m, MAX_RACED)))
