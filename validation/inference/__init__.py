"""Studies of inference: the bias of estimates, and how often intervals, bounds and uncertainty sets cover the truth."""
