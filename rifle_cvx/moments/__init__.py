"""From an incomplete table to means and second moments with standard errors."""
