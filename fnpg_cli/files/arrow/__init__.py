"""Parquet, Arrow and data frames, all read through Arrow's types."""
