"""Every way of deciding with a fitted policy: for a table or for one row."""
