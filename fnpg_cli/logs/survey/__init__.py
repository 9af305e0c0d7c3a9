"""The first pass over a log, which finds its layout and keeps no rows."""
