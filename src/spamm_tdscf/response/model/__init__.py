"""A cheap model of the operator: the source of guesses and the preconditioner."""
