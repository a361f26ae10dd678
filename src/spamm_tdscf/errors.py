"""The exceptions and warnings that the package raises."""


class InputError(ValueError):
    """The input cannot be used; the message names the cause."""


class ConvergenceError(RuntimeError):
    """An iteration broke down and left nothing to return, as when the ground state has no gap."""


class InstabilityError(RuntimeError):
    """The ground state is not a minimum, so the lowest excitation energy is imaginary."""


class ConvergenceWarning(UserWarning):
    """A result was returned without having met its tolerance."""


class InputWarning(UserWarning):
    """The input was used, but may not be what was meant."""


class SpectrumWarning(UserWarning):
    """The roots need care: one is negative, a degenerate set was cut, or a lower one may exist."""
