"""Sparse pairwise graphs: the model, its lasso path, the choice of edges and the result."""
