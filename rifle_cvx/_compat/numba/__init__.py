"""Extensions of Numba's dispatcher, cache and boxing, none of which has a public hook."""
