"""Where a DataModule's rows come from: a table, a map-style Dataset or a stream of batches."""
