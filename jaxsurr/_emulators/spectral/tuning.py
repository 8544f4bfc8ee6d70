"""The numbers in the spectral emulator that are chosen, not derived.

What they were tuned on. The values marked (trial) were adjustable in trials while the emulator was
developed, with the models of `benchmarks/indices_models.py` at hand: Ishigami, g-functions and
engineering simulators, among others. No sweep is on record and no model is known to have been held
out, so figures on those models are not independent of these values. Where a value answers a fault
on one model, its comment names that model. For the others no measurement is on record, and the
comment gives their purpose only.

A price is in units of twice a log likelihood, in which Akaike's criterion charges 2 for a term.
Outputs are standardised, so a squared error is a share of the variance. Multiples of the rounding
error, and guards against division by 0, stand beside the formulas that they protect.
"""

from typing import NamedTuple


class SpectralTuning(NamedTuple):
    """The settings of the search and of the intervals, in the order in which a fit meets them."""

    # --- Sizes (training.py, search.py) ---
    # The highest degree leaves this many rows for each one-input function, within a range. Its top
    # is lower with many inputs, since the tables and the candidates grow as inputs times degree.
    rows_per_function: int = 3
    min_degree: int = 10
    max_degree: int = 24
    many_inputs: int = 20
    max_degree_of_many: int = 12
    # An expansion has room for `base_terms + rows / rows_per_term` terms, and at least for
    # `spare_terms + terms_per_input * d`, so that every input can have a main effect.
    base_terms: int = 60
    rows_per_term: int = 5
    spare_terms: int = 10
    terms_per_input: float = 1.25
    # Limits on time: on the terms, and on `terms^2 * rows`, the cost of a Gram matrix.
    max_terms: int = 500
    max_gram_work: float = 3e9
    # The most inputs in one term; each costs a pass over the runs. The product part has no limit.
    max_factors: int = 6
    # Up to this many outputs get a search each. More share one, to bound the time.
    separate_outputs: int = 4
    # A shared search looks at this many random mixtures of the outputs, for the same reason.
    output_mixtures: int = 6
    # Up to this many runs times inputs, a fit is so quick that only its compilation matters.
    small_entries: int = 4096
    # A search stops at this squared error. A fold only has to show that it is negligible (trial).
    full_tolerance: float = 1e-16
    fold_tolerance: float = 1e-7

    # --- Inputs with tails (basis.py, search.py) ---
    # These answer a bounded function of normal inputs, `sin(2 x1) cos(x2)`, which high polynomials
    # fit at every run and miss beyond them. A polynomial is ruled by its tails if its kurtosis is
    # over `max(max_kurtosis, runs / runs_per_kurtosis)`: the runs cannot show its variance.
    max_kurtosis: float = 20
    runs_per_kurtosis: float = 3
    # An input with this many plain polynomials that pass has light tails, and is not limited.
    light_tail_degree: int = 6
    # What the others must gain in the log of the error to be let in: a factor of 20.
    tail_polynomial_gain: float = 3.0

    # --- The first guess (refit.py) ---
    # How far the zero of the product may lie beyond the extreme value, in distances from there to
    # the mean. The last is as good as an additive model.
    zero_gaps: tuple[float, ...] = (1e-3, 0.02, 0.15, 1.0, 100.0)
    # The additive fit to the logarithm is only a start, so it is kept small and stable.
    guess_degree: int = 6
    guess_runs_per_function: int = 4
    guess_ridge: float = 1e-2
    # The search starts from all the linear terms if they number under this share of the rows.
    linear_start_share: float = 0.7

    # --- Rounds (search.py, refit.py) ---
    # The most rounds, and the most in a row without progress. Both bound the time (trial).
    max_rounds: int = 10
    patience: int = 2
    # The fall in the log of the error that counts as progress (trial).
    least_progress: float = 0.05
    # A change of family is undone if the log of the error rises by this. Ishigami's x3, which has
    # no main effect, otherwise changes family on the fit's own error, and loses its interaction.
    setback: float = 0.3
    # Above this squared error a fit is rough, and uneven weights would bias it (trial).
    rough_error: float = 0.02
    # The coupling turns on every interaction at once, so it costs more than a plain term (trial).
    coupling_price: float = 6.0

    # --- Weights of the rows (rows.py) ---
    # The error may be taken to grow as `1 + growth * |product|`, where the product has mean 1.
    error_growths: tuple[float, ...] = (0.0, 3.0, 20.0, 100.0)
    # What a growth must gain in the log of the squared error over even weights (trial).
    least_growth_gain: float = 0.1
    # This share of the slopes' mean error is added to each input's, and a block's squared weight
    # is kept in a range, so that slopes which happen to fit exactly do not decide the fit alone.
    slope_error_padding: float = 0.1
    slope_weight_range: tuple[float, float] = (1e-8, 1e3)

    # --- Families (families.py) ---
    # In the order of `basis.py`. Plain polynomials win unless another family is clearly better, and
    # a kink or a jump also pays for the fit of its knot (trial).
    family_prices: tuple[int, ...] = (0, 6, 6, 6, 14, 14)
    # Where tails cut the plain polynomials short, the bounded families are the cheapest.
    family_prices_with_tails: tuple[int, ...] = (6, 0, 6, 4, 14, 14)
    # A change alters the input's interactions too, so a near tie keeps the family (trial).
    family_change_price: int = 4
    # Each function of a main effect, a little above Akaike's price (trial).
    function_price: int = 3
    # Polynomials that are fitted beside a knot while it is sought, lest it imitate a curve.
    knot_polynomials: int = 6
    # A knot keeps at least this many runs on each side, and one run in `knot_edge_divisor`, lest it
    # fit a few outliers.
    knot_edge_runs: int = 5
    knot_edge_divisor: int = 50

    # --- Candidates and their prices (candidates.py) ---
    # Candidates for each term that the expansion can hold. The regression costs its square (trial).
    pool_per_term: float = 1.7
    # Children that are ranked for each such term. Many are repeats, so this exceeds the pool.
    children_per_term: int = 3
    # Parents of low degree go up to this total degree, and this many are tried for each one kept.
    seed_degree: int = 6
    seeds_tried: int = 4
    # A child's gain is estimated without taking out its overlap with the chosen terms, which
    # understates it. This factor makes up for that (trial).
    gain_optimism: int = 2
    # Up to this many terms of each main effect enter together (trial), while all the starting terms
    # number under `start_share` of the rows, which leaves the regression some freedom.
    main_terms_offered: int = 4
    start_share: float = 0.6
    # A term's price is Akaike's, plus a little over twice its code length (trial).
    base_price: int = 2
    code_length_price: float = 2.3
    # An input's count of chosen terms stays partly with their own degrees. The rest, and a prior
    # count, is spread over all its degrees as `degree^-degree_decay`, so none is ruled out.
    own_degree_share: float = 0.7
    spread_degree_share: float = 0.3
    prior_count: float = 0.7
    degree_decay: float = 2.0
    # Imagined terms, beside those chosen, that keep the frequencies moderate while terms are few.
    prior_terms: int = 2
    prior_terms_per_input: float = 0.5
    # However often an input has appeared, a new term lacks it with at least this probability.
    least_absence: float = 0.2

    # --- Stepwise regression (stepwise.py) ---
    # A term that was picked from many uses up more than one degree of freedom (trial). The share
    # that is left has a floor, which keeps the criterion finite.
    freedom_per_term: float = 1.7
    least_free_share: float = 0.1
    # The most terms for each row: nearer to 1 a fit interpolates.
    max_terms_per_row: float = 0.75
    # Dropping a term saves a little less than adding it costs, so that nothing goes round.
    drop_refund: float = 0.95
    # Sweeps beyond one for each term, for drops and swaps: `terms // divisor + spare`.
    extra_sweep_divisor: int = 4
    spare_sweeps: int = 16

    # --- Derivatives through the fit (tangent.py, candidates.py) ---
    # The likely size of a new term's change, over its parent's size, for each further degree.
    spare_decay: float = 0.35
    spare_main_effect: float = 6.0  # the size that the constant counts as: main effects come first
    chosen_change: float = 5.0  # the likely change of a chosen term, over its own size
    # A fit that misses less than this has the model's own terms. They may then change this many
    # times more, so that a change within them is found exactly and none of it goes to spare ones.
    exact_misfit: float = 1e-10
    exact_trust: float = 10.0
    # The share of a change that no term is expected to hold, if the fit itself misses less.
    least_change_misfit: float = 1e-4
    # These were chosen on fifteen smooth models of four inputs, at 80 runs. An expansion gets
    # rows beyond those of the search, and fills its unused ones from a pool that is longer again.
    spare_rows: int = 64
    spare_rows_tried: int = 128
    # A shift's likely size. More suits an exact fit, and less one whose slopes are off.
    shift_size: float = 2.0
    most_shifted_inputs: int = 16  # the shifts number about the square of the inputs

    # --- Indices and warnings (variance_parts.py, shares.py, training.py, emulator.py) ---
    # The folds keep their weight until their error is this many times the full fit's (trial).
    fold_error_ratio: int = 4
    # A term under this share of the unexplained variance says little of where that variance lies.
    telling_term_share: float = 0.05
    # The least half-width of an interval, for the error of the quadrature.
    least_margin: float = 1e-6
    # Gauss nodes for the Shapley split of the product part: exact for subsets of up to 24 inputs.
    shapley_nodes: int = 12
    # A term is marginal if its squared coefficient is under this many squared standard errors,
    # about three times its usual price. Noise lets few such terms in, where a model with more
    # detail offers many. Between these counts of them, belief that the residual is noise rises.
    marginal_size: float = 40
    marginal_terms: tuple[float, float] = (8.0, 3.0)
    # Tails are heavy if the emulator's variance is this many times that of the runs, or if this
    # share of it is in doubt because the quadrature cuts off a tail.
    heavy_variance_ratio: float = 20
    heavy_tail_share: float = 0.05


TUNING = SpectralTuning()
