"""From files, DataFrames and arrays to checked values."""
