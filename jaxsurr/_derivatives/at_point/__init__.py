"""Derivatives at one point by the paper's estimator, with steps chosen by probing the model.

`api` has the public functions. In the folder above, `arguments` checks a call and `driver` hands it
to an engine. That of the paper is `convergence.with_real_nodes`, which takes these steps:

1. `budget` divides the runs between probes and a design, as an `allocation`.
2. `engine` runs the `probes`, which measure the noise and each input's scale.
3. `steps` turns those into steps, and the model is run on lines along the `directions`.
4. `reduce` applies the weights of `rules` to the `differences`, which is equation (2) of the paper.
   `errors` and `truncation` say how wrong the result may be.
5. `convergence` looks for `symptoms` of a step that was too long. If there are any, and runs to
   spare, `descent` finds shorter steps for step 3.

A *line* is the set of points `x + node * step * direction` of one direction. A *block* is a set of
directions that separates all the derivatives asked for. A *ladder* is a set of nested central
stencils, each *stage* with one more pair of nodes.

The numbers at the top of each file were tuned on the eight smooth models of
benchmarks/derivatives_models.py, with and without noise, so results on those are not independent
evidence for them. No record says which model decided which value. Those of steps 1 to 3 place the
points that are run, on which journals match. The others can move only those of step 5.
"""
