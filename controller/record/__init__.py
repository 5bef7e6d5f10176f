"""Using the record of past periods: exporting it, summing up its runs, and replaying it."""
