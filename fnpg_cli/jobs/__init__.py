"""Each command's steps, from files to typed results, on one machine or on Dask."""
