"""Many evaluations at once: the paper's figures, and sweeps over a grid."""
