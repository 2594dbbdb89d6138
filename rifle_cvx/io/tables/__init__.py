"""Reading tables as people save them, and writing them without loss.

A file is read in these steps:

1. A `Source` gives its bytes, decompressed, and a reader in `formats` recognises them.
2. Delimited text and sheets come as cells of text. A `TextGrid` finds their header, with the rules in `layout`.
3. A `TextFile` scans the cells to build a `ColumnProfile` of each column, from which the column's kind is guessed.
   A second pass converts the cells. A `TypedFile`, such as Parquet or Stata, has its types already.
4. A `Table` stacks the files by column name.

Each guess is reported as a note, or as a warning if it may well be wrong.
"""
