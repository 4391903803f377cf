"""A nugget mends an estimated covariance. For a wide prior, it would change the problem."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.conditioning import WIDE_PRIOR_ADVICE


def advised(message: str, has_wide_prior: bool) -> str:
    """The message, with the right remedy for any that ends it by offering a nugget."""
    nugget = r"(?<=\. )(Add|Correct it, or add) a nugget.*"
    return re.sub(nugget, WIDE_PRIOR_ADVICE, message) if has_wide_prior else message


@contextmanager
def advising(has_wide_prior: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if has_wide_prior:
            error.args = (advised(str(error), has_wide_prior),)
        raise
