"""The fast path: derivatives operation by operation, with no nested autograd."""
