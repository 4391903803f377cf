"""The errors this package raises. Each message names the cause and the remedy."""

from concurrent.futures import CancelledError


class MerspError(Exception):
    """Base of every error raised by pyomo_mersp."""


class InputError(MerspError, ValueError):
    """A matrix, label, size, parameter or file cannot be used as given."""


class IllConditionedError(InputError):
    """Rounding error would make a proof of optimality untrustworthy."""


class OptionError(MerspError, ValueError):
    """An option is unknown or has an unusable value."""


class UnsupportedModelError(MerspError, ValueError):
    """The model holds a component that the solver cannot honour."""


class CheckpointError(MerspError, ValueError):
    """A checkpoint is damaged, unwritable or belongs to another problem."""


class SubsolverError(MerspError):
    """HiGHS or IPOPT failed on a subproblem that the proof cannot do without."""


class ExecutorClosedError(MerspError, CancelledError):
    """The executor was closed, or cancelled the search's tasks."""


class MissingExtraError(MerspError, ImportError):
    """A feature needs an optional package that is not installed or not licensed."""
