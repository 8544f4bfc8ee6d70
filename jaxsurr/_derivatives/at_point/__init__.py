"""Derivatives at one point, with steps chosen by probing the model.

`api` has the public functions, `arguments` checks a call, and `driver` hands it to an engine. That
of the paper is `convergence.with_real_nodes`, which takes these steps:

1. `budget` divides the runs between probes and a design, as an `allocation`.
2. `engine` runs the `probes`, which measure the noise and each input's scale.
3. `steps` turns those into steps, and `lines` runs the model along the `directions`.
4. `reduce` applies the weights of `rules` to the `differences`, which is equation (2) of the paper.
   `errors` and `truncation` say how wrong the result may be.
5. `convergence` looks for `symptoms` of a step that was too long. If there are any, and runs to
   spare, `descent` finds shorter steps for step 3.

A *line* is the set of points `x + node * step * direction` of one direction. A *block* is a set of
directions that separates all the derivatives asked for. A *ladder* is a set of nested central
stencils, each *stage* with one more pair of nodes. The chosen numbers are in `tuning`.
"""
