"""The runner behind `simulate`: a plan, its replications, their store, and the measures."""
