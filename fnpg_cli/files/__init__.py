"""Tables in and out of files, in batches."""
