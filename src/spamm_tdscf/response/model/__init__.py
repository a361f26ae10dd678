"""A cheap model of the operator: the source of guesses and the preconditioner.

Exchange becomes an element-wise product, and Coulomb a sum over transition charges that is cut off smoothly.
A function's hardness is the self-repulsion of a Gaussian with its mean square radius, so every element has
one and diffuse shells are soft. A functional's share and range of exchange scale the law.

A local iteration finds the envelope of a long chain's exciton only in a number of steps that grows with the
length. So the model starts from the response to the slowest standing waves on the graph of atoms.
"""
