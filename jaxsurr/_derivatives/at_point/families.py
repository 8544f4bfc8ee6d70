"""The kinds of design that can answer a request, each at any size."""

import dataclasses

from jaxsurr._derivatives.at_point import rules
from jaxsurr._derivatives.at_point.allocation import Allocation, ProbeRounds, Request
from jaxsurr._derivatives.at_point.directions import DirectionBlock
from jaxsurr._designs import perturbations, walsh
from jaxsurr._designs.stencils import Stencil


@dataclasses.dataclass(frozen=True)
class DesignFamily:
    """One kind of direction with one stencil, or with a ladder if `stencil` is `None`.

    A `complete` design has whole blocks, and so no sampling error. Any other is a sample of rows.
    """

    request: Request
    kind: str
    stencil: Stencil | None
    complete: bool

    @property
    def is_ladder(self) -> bool:
        """Whether more runs should buy a stencil of higher order, not less sampling error."""
        return self.complete and self.stencil is None and not self.request.keyed

    @property
    def _own_keys(self) -> bool:
        """Whether each row can have its own key. Rows that are subtracted must share theirs."""
        request = self.request
        if not request.keyed or request.for_optimiser or self.kind == "coordinate":
            return False
        return request.order == 1 or not self.complete

    @property
    def _cancels_alone(self) -> bool:
        """Whether each line cancels the lower powers, which a whole orthogonal block also does."""
        if self.kind != "orthogonal":
            return True
        if self.request.task == "one":
            return self.request.order == 1
        return self.request.order <= 2

    def _has_centre(self, wanted: bool) -> bool:
        """Whether the stencil has node 0: if it must, or if it is wanted and can be shared."""
        if self.request.for_optimiser:
            return True
        if self.stencil is None and self._cancels_alone and self.request.order % 2 == 0:
            return True
        return wanted and not self._own_keys

    def _rule(self, stages: int, centre: bool) -> rules.StencilTable:
        request, alone = self.request, self._cancels_alone
        if self.stencil is not None:
            return rules.from_stencil(self.stencil, request.orders, centre, request.bounded)
        pairs = rules.least_pairs(request.order, centre, alone) + stages - 1
        return rules.ladder(
            pairs, request.orders, centre, request.bounded, alone, request.is_noiseless
        )

    def _block(self, rule: rules.StencilTable, rows: int) -> DirectionBlock:
        d, order = self.request.d, self.request.order
        if self.kind == "coordinate":
            return DirectionBlock(self.kind, d, depth=order)
        mirrored, width = False, 1.0
        if self.kind == "orthogonal":
            mirrored = rule.is_mirrored
            whole = 2 ** walsh.labels(d, order, mirrored)[1]
            if self.complete or rows > whole:
                rows = whole
        if self.stencil is not None:
            width = perturbations.width(self.kind, d, self.stencil, order)
        depth = int(self.request.task == "hessian")  # the diagonal needs a row along each axis
        return DirectionBlock(self.kind, d, rows, depth, order, mirrored, width)

    def build(
        self, size: int, blocks: int, probes: ProbeRounds, centre: bool = False
    ) -> Allocation:
        """The design with `size` stages if it is complete, or else with `size` rows."""
        rule = self._rule(size, self._has_centre(centre or any(probes)))
        block = self._block(rule, size)
        return Allocation(self.request, block, blocks, rule, probes, self._own_keys)


def _can_be_orthogonal(request: Request) -> bool:
    try:
        walsh.labels(request.d, request.order, False)
    except ValueError:
        return False
    return True


def _check_stencil(request: Request) -> bool:
    """Whether the stencil cancels all lower powers along one line. Refuses it if it has to."""
    stencil = request.stencil
    if stencil is None:
        return True
    rule = rules.from_stencil(stencil, request.orders, False, False)
    if all(rule.cancels_below(k) for k in request.orders):
        return True
    if request.kind == "coordinate":
        what = "perturbation='coordinate'"
    elif request.task == "hessian":
        what = "The diagonal of a Hessian"
    else:
        return False
    raise ValueError(
        f"{what} needs a stencil that cancels every power below the order, which {stencil!r} "
        "does not: use js.Stencil.central() or js.Stencil.minimal()."
    )


def list_families(request: Request) -> list[DesignFamily]:
    """The designs that the scheme allows, the most accurate first and the cheapest last."""
    kind, stencil = request.kind, request.stencil
    cancels_alone = _check_stencil(request)
    may_go_forward = stencil is None and request.order == 1

    def complete(kind: str, stencil: Stencil | None) -> DesignFamily:
        return DesignFamily(request, kind, stencil, True)

    def sampled(kind: str, stencil: Stencil | None) -> DesignFamily:
        return DesignFamily(request, kind, stencil or Stencil.central(), False)

    coordinate = [complete("coordinate", stencil)]
    if may_go_forward:
        coordinate.append(complete("coordinate", Stencil.forward()))

    if kind in perturbations.INDEPENDENT:
        return [sampled(kind, stencil)]
    if kind == "coordinate":
        return coordinate
    if kind == "orthogonal":
        return [complete(kind, stencil), sampled(kind, stencil)]

    signs, families = "signs", []
    if _can_be_orthogonal(request):
        signs = "orthogonal"
        families.append(complete(signs, stencil))
    if request.keyed and request.order == 1 and not request.for_optimiser:
        # With a key for each row, every run informs every entry of a stochastic model's gradient.
        return [*families, sampled(signs, stencil)]
    if cancels_alone and (request.task != "one" or request.order == 1):
        families += coordinate
    # Without noise, forward differences are accurate enough and give twice the directions.
    if not (may_go_forward and request.is_noiseless):
        families.append(sampled(signs, stencil))
    if may_go_forward:
        families.append(sampled(signs, Stencil.forward()))
    return families
