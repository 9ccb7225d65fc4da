"""One learned scheduler for any network, and its training across a family of networks."""
