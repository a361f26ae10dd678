"""A molecule's chemical formula."""

from collections import Counter


def formula(elements: list[str]) -> str:
    """In Hill's order."""
    counts = Counter(elements)
    first = [element for element in ("C", "H") if element in counts and "C" in counts]
    order = first + sorted(counts.keys() - first)
    return "".join(element + (str(counts[element]) if counts[element] > 1 else "") for element in order)
