"""The HTML report of `rifle-cvx diagnose`."""
