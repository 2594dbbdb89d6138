"""One file for each kind of table file. `base` says what a format provides, and `registry` lists them."""
