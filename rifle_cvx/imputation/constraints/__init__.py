"""Constraints that every row of an imputed table must meet.

There are three kinds, which `table_constraints` brings together for single imputation:

- An *edit rule* is a linear equality or inequality among a row's values, such as ``total == rent + food``. See
  `rules`, which rests on `comparisons`, `elimination`, `projection` and `repair`.
- In a *skip pattern*, a *follow-up* question applies only if a condition on some *filter* questions holds. See
  `skips`, which rests on `conditions`, and `filter_questions`.
- An *indicator set* is a group of 0/1 columns that store one category. See `indicators`.

Throughout, `values` has a row for each row of the table and a column for each plain term (a numeric column, or the
indicator of one level), in the data's units, with NaN where there is no value. The mask `answered` is by column, not
by term, and marks the cells in which the table has a value.
"""
