"""The response to an oscillating field, at any frequency, without the roots.

The error of alpha is quadratic in the residual. Its estimate is twice the change that the model expects, plus
what a part of the step would add if it were a root at that very frequency. A Lanczos chain would store less,
but takes no preconditioner, and must resolve the whole spectrum up to the core levels.
"""
