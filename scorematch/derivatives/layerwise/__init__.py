"""The fast path: second derivatives of an energy, operation by operation and with no nested autograd.

The identity
------------
An energy E is a composition of operations y = f(z). Move its input along a line, x + εv. Each value z then moves at
a rate t = dz/dε, its *tangent*, and the chain rule carries that forward: the tangent of y is f'[t].

The second derivative of y has two parts: f' applied to the second derivative of z, and a new term f''[t, t]. The
operations after f pass that new term on linearly, so it reaches E multiplied by the *adjoint* g = ∂E/∂y, which is what
an ordinary backward pass computes. Since x itself moves in a straight line, the new terms are all that there is:

    vᵀ∇²E v = Σ_f ⟨g, f''[t, t]⟩.

A linear operation has f'' = 0, so only the *curved* ones add a term. For E = w·σ(Ax), the tangent is t = Av, the
adjoint is g = w, and the sum is Σ_j w_j σ''((Ax)_j) t_j².

So one forward and one backward pass give ∇E and every adjoint, and each direction costs one more forward pass, of
tangents. The exact trace is the sum over the d unit vectors, Hutchinson's estimate takes random v, and log-cosh also
takes v = ∇E. The result is an ordinary function of the weights, and can be back-propagated for training.

Words and shapes
----------------
B is the number of rows, d the coordinates of a row, and K the directions. The tangents of a value have shape
(K, *value.shape). A *shared* tangent is the same for all rows, and has 1 in place of B. An operation's *factors* are
the tensors that it needs for this, such as σ'(z) and g·σ''(z). A *derivative rule* says which operations one of
PyTorch's functions stands for. It has nothing to do with a scoring rule.

The files, in the order of a call
---------------------------------
1. ``recorder.py`` watches the energy's one forward pass, and notes a ``Step`` for each value that depends on x. If a
   function has no rule, it raises ``NotCovered``, and ``paths.expand`` goes on with autograd from the same pass.
2. ``derivative_rules.py`` is the table that the recorder consults. ``rewrites.py`` adds the functions that can be
   written in terms of others, and ``extending.py`` those of a user's ``register_rule``. ``roots.py`` squares norms.
3. ``operations.py`` has the mathematics: f'[t] and g·f''[t, t] for each kind of operation.
4. ``plan.py`` decides which steps matter and which tangents are shared, once for each structure of graph. It asks
   ``sparsity.py`` whether the rows stay apart, and which coordinates can share one direction.
5. ``engine.py`` gets the adjoints from one backward pass, and offers the result as an ``Expansion``. Start there.
6. ``tangents.py`` runs the forward pass of tangents, in blocks that fit a CPU's cache or a GPU's memory.

Two files are there for speed and accuracy alone. ``chain.py`` does the same work by hand for a plain MLP, and
``functions.py`` has the few autograd Functions that stand in for PyTorch's. docs/speed.md has the measurements.
"""
