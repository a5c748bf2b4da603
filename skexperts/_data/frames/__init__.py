"""Arrays, sparse matrices and the frames of pandas, polars and Arrow, as one kind of table."""
