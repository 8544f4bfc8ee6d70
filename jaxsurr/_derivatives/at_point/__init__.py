"""Derivatives at one point, with steps chosen by probing the model.

An estimate goes through these steps, which `driver` and `engine` call in turn:

1. `arguments` checks the call.
2. `budget` divides the runs between probes and a design from `families`.
3. `calibration` runs the `probes`, which measure the noise and each input's scale.
4. `steps` turns those into steps, and `lines` runs the model at them.
5. `reduce` turns the values into derivatives, and `errors` says how wrong they may be.
6. `convergence` looks for `symptoms` of a step that was too long, partly in the runs at
   `close_range`. If there are any, and runs to spare, `descent` finds shorter steps for step 4.

A *line* is the set of points `x + node * step * direction` of one direction. A *block* is a set of
directions that separates all the derivatives asked for. A *ladder* is a set of nested central
stencils, each *stage* with one more pair of nodes. The chosen numbers are in `tuning`.
"""
