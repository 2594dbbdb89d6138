"""The runner behind `simulate`: its plan, its replications, their store, and the performance measures."""
