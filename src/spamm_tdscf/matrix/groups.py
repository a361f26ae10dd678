"""Sums over groups of rows and columns."""

import numpy as np
from scipy import sparse

from spamm_tdscf.matrix.spamm import SpammMatrix


def squares_by_group(x: SpammMatrix, groups: np.ndarray, count: int) -> np.ndarray:
    """The sum of the squared elements in each pair of groups. Index n is in `groups[n]`, or in none if -1."""
    (members,) = np.nonzero(groups >= 0)
    # Numbered as they first appear, groups that are compact in space fill few leaves.
    place = np.full(count, len(groups))
    np.minimum.at(place, groups[members], members)
    place = np.argsort(np.argsort(place))
    ones = np.ones(len(members)), (members, place[groups[members]])
    member_of = SpammMatrix.from_sparse(sparse.csr_array(ones, shape=(len(groups), count)))
    sums = member_of.T @ (x.with_leaves(np.square(x.leaves)) @ member_of)
    return sums.team.sum(sums.to_dense())[np.ix_(place, place)]
