"""One file for each ready-made arm, which holds a step function of the file's name."""
