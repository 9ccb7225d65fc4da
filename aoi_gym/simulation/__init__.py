"""Long runs on common random numbers, and what they say about each policy."""
