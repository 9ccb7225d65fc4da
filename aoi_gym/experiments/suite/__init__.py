"""The benchmark suite: fixed networks, and one score for a policy on them."""
