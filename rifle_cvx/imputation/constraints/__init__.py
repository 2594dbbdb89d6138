"""What a table's rows must obey: linear rules, skip patterns and sets of 0/1 columns.

`values` always has a row for each row and a column for each plain term, in the data's units, with NaN where empty.
"""
