"""The file formats of tables. `base` says what a format provides, and `registry` lists the formats."""
