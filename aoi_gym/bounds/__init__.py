"""Ground truth: the exact optimum where it is within reach, and lower bounds for any size."""
