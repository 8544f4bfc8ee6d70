"""The tuned numbers of the process emulator.

They were chosen on the prediction error of the eight `TUNING` simulators in
`benchmarks/simulator_models.py`, at 100 and 400 runs, and those of the projections also on the
`DEVELOPMENT` half of `benchmarks/package_runs.py`. The other models of both played no part.
"""

from typing import NamedTuple


class Stage(NamedTuple):
    """One run of the optimiser."""

    start: int  # the stage whose result it starts from
    steps: int  # evaluations of the likelihood
    rank: int  # how many projections the distance has
    squash: float = 0.0  # theirs, which is not learned
    length: float = 1.0  # of each at the start
    chooses_warp: bool = False
    bends: bool = True  # whether the inputs' bends and the output's warp may move


class ProcessTuning(NamedTuple):
    """The settings of learning, averaging and conditioning."""

    # The likelihood has many optima, and a full search overfits at 100 runs. So it is climbed in
    # short stages, and the last `members` of them are averaged.
    stages: tuple[Stage, ...] = (
        Stage(start=0, steps=20, rank=0, bends=False),
        Stage(start=0, steps=30, rank=0, chooses_warp=True),
        Stage(start=1, steps=35, rank=1, squash=0.3),
        Stage(start=1, steps=50, rank=3, squash=0.5, length=0.5),
        Stage(start=1, steps=55, rank=6, squash=0.25, length=0.5),
    )
    members: int = 3
    # With more rows than this, a fold's fit goes on from the full fit's hyperparameters, at a sixth
    # of the cost. Those have seen its runs, which would flatter `q2` with fewer rows.
    fresh_rows: int = 256
    resumed_steps: int = 10
    # A fresh fold's error is about 1.3 times the full fit's. Prediction intervals narrow by this
    # share of the part of it that is not noise, which brings their coverage nearer 95%.
    fresh_excess: float = 0.12
    # A member's weight goes as its error, per the likelihood, to minus this power.
    weight_power: float = 3.0
    least_share: float = 0.05  # a member with less is dropped, which saves its predictions
    # What each parameter of a projection is charged in that likelihood: Akaike's price.
    entry_price: float = 1.0

    # The start: lengths of about three standard deviations, and little noise in the values. Slopes
    # start as mostly noise: if wrong ones were trusted, the lengths would collapse to fit them.
    log_scale: float = -1.0
    log_nugget: tuple[float, float] = (-8.0, -3.0)
    smoothness: tuple[float, float] = (-5.0, -1.0)  # mostly Matérn 9/2, with a quarter of 5/2
    # The curvatures of the warp that are tried, for each sign. The least is as good as none.
    curvatures: tuple[float, ...] = (0.03, 0.5, 2.0, 10.0)
    # New projections take over part of the distance, so the inputs' own scales halve.
    scale_drop: float = 0.7

    # Gaussian priors, as the factor of the squared parameter in minus the log likelihood.
    bend_prior: float = 2.0
    projection_prior: float = 1.0
    offset_prior: float = 0.33
    gain_prior: float = 0.3
    smoothness_prior: float = 0.02
    # The ranges outside which a parameter is pushed back. A sharper warp blows predictions up.
    log_scale_range: tuple[float, float] = (-9.0, 3.0)
    log_nugget_range: tuple[float, float] = (-24.0, 2.0)
    log_curvature_range: tuple[float, float] = (-4.0, 3.0)
    # The units in which the optimiser moves, so that all parameters matter about alike.
    bend_unit: float = 0.3
    projection_unit: float = 0.3
    offset_unit: float = 0.6
    gain_unit: float = 0.5

    # The kernels of a derivative through the fit (tangent.py). They were chosen on fifteen models
    # whose parameter turns a ridge, wakes an input, moves a resonance or scales a rate.
    least_change_scale: float = 0.08
    broad_scale: float = 0.25
    broad_variance: float = 4.0  # over the learned kernel's
    shift_share: float = 0.03  # of that variance, for a shift of the inputs
    # The frequency and the size of each wave: about the spectrum of a Matérn 9/2 of scale 1.
    waves: tuple[tuple[float, float], ...] = ((0.3, 0.4), (0.8, 0.17), (1.6, 0.03))

    # A warped prediction may pass the largest run by this much in the logarithm, and no more.
    overshoot: float = 1.25
    # The largest or least value is a cut-off if this many runs, and this share of all, equal it.
    least_ties: int = 4
    tied_share: float = 0.03
    # Unless the fit misses its own runs by more than this share of their variance. Counts and
    # outcomes of 0 or 1 leave several times more, and a smooth output with a cut-off far less.
    scatter_of_ties: float = 0.02

    # Sizes, which bound time and memory. The likelihood costs the cube of its rows at each step.
    learning_rows: int = 400
    learning_rows_of_many: int = 640  # with over `exact_rows` rows, where the solve costs more
    averaged_rows: int = 1200  # with more rows, only the best member is kept
    exact_rows: int = 2048  # with more, the weights are least squares on a subset of centres
    rows_per_further_centre: int = 16
    most_rows: int = 20_000

    # Up to this many outputs get a process each. More are reduced to principal components, which
    # share hyperparameters in bands of these sizes: the later ones are alike rough, and small.
    separate_outputs: int = 4
    bands: tuple[int, ...] = (1, 1, 2, 4, 24)


TUNING = ProcessTuning()
