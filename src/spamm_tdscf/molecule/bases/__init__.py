"""Where the numbers of basis sets and ECPs come from: two libraries, rules for derived sets, and files."""
