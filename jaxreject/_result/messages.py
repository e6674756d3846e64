"""The message for each fault, which gives its cause, where it was seen, and a remedy.

A fault is only numbers, so that it can pass through a trace. Its message is made from a template
when it is raised, with remedies chosen by the point's dtype and size and by the device.
"""

import math

import jax
import numpy as np

from jaxreject._jax.arrays import PyTree, invalid_value
from jaxreject._jax.xla.device import coarse_arithmetic_note, has_float64
from jaxreject._status import Cause, Fault, Status

_FLOAT64 = 'use float64 (jax.config.update("jax_enable_x64", True))'
_MORE_DIGITS = f" Or pass data as NumPy arrays in args, or {_FLOAT64}."
_OTHER_DEVICE = "use float64 on a CPU or a GPU"
_STICK_BREAKING = (
    "For a simplex, use stick-breaking coordinates u in (0, 1): x[0] = u[0], "
    "x[1] = (1 - u[0]) * u[1] and so on, and add the log of the Jacobian."
)
_MCMC = "use MCMC (NUTS in NumPyro or BlackJAX)"
_FAR_TAIL = 1e12  # a loose cell beyond this is more likely in an empty tail than in the bulk
_LOOSE_TERMS = (
    "the terms could not be bounded closely enough: the acceptance rate is about {amount:.1g}. The "
    "loosest ties the coordinates at x = {x}. It may be improper there, or be a ridge that is "
    "narrow or never ends."
)

_TEMPLATES = {
    Cause.ABOVE_BOUND: (
        "the target exceeds its envelope at x = {x}, where log_density = {value:.7g} is "
        "{amount:.4g} above log_bound + log q(x), so no draw is valid. {covering} "
        "rj.find_bound searches for a bound that covers every point."
    ),
    Cause.ABOVE_WEIGHT: (
        "log_weight = {value:.7g} at the simulated point {x} is {amount:.4g} above its bound, so "
        "no draw is valid. {covering} If the weight has no upper bound, rejection cannot be "
        "exact: give the simulator heavier tails."
    ),
    Cause.SIMULATED_NAN: (
        "simulate made the point {x}, whose log_weight is {value}. A point that may be kept must "
        "hold no NaN, and its log_weight must be finite. Drop such points with a condition or a "
        "log_weight of -inf."
    ),
    Cause.NO_WEIGHT: (
        "log_weight was -inf at each of {amount:,.0f} simulated points. Check it, loosen any "
        "tolerance in it, or for a rare event give log_bound and raise max_proposals."
    ),
    Cause.OUTSIDE_CELL_BOUNDS: (
        "log_density = {value:.7g} at x = {x} lies {amount:.4g} outside the bounds proved for its "
        "cell, so no draw is valid. This backend rounds it more coarsely than the proof allows "
        "for: {wider}rewrite the density without cancellation."
    ),
    Cause.CHANGED_PARAMETERS: (
        "the sampler's parameters were changed after its envelope was built, as by an optimiser "
        "step on its leaves. Keep the parameters outside, and build the sampler again from them."
    ),
    Cause.NOT_A_NUMBER: (
        "log_density is {value} at x = {x}. If that point is outside the target's support, "
        "exclude it with domain=(low, high) or return -inf there. Otherwise check the parameters "
        "for NaN, and the formula for overflow."
    ),
    Cause.OUT_OF_PROPOSALS: (
        "the budget of proposals ran out{counts}. Check that the target has mass where the "
        "proposal or the simulator draws and that log_bound is not far too high, or raise "
        "max_proposals."
    ),
    Cause.BOUND_NOT_FINITE: (
        "log_bound is {amount}. It must be finite: check what computed it. rj.find_bound gives "
        "such a value under a trace when no bound exists, as does rj.from_simulator; call it "
        "eagerly to see why."
    ),
    Cause.EMPTY_DOMAIN: (
        "the domain is empty, reversed or NaN in the dtype of the draws. Put low below high "
        "everywhere."
    ),
    Cause.NO_MASS: (
        "the target has no mass: log_density is -inf throughout the domain. Check the domain and "
        "the parameters. If the density underflows, compute it in logs (logsumexp, logpdf)."
    ),
    Cause.IMPROPER_TAIL: (
        "the mass lies beyond the reach of the draws: a share of {amount:.2g} is around x = {x}, "
        "where their range ends. If it belongs there, {further}rescale the variable. If not, the "
        "density is improper: give it a tail that falls faster, or a finite domain."
    ),
    Cause.BEYOND_INTEGERS: (
        "the mass lies beyond the integers' reach, which ends at x = {x}: a share of {amount:.2g} "
        "is around there. Check that the probabilities have a finite sum. Then {wider}give a "
        "finite domain, or sample a continuous variable and round it."
    ),
    Cause.ARITHMETIC_EDGE: (
        "the formula's arithmetic fails near x = {x} (it overflows, underflows, cancels to nothing "
        "or is NaN), and the density just inside is not negligible, so mass would be lost. Write "
        "it in logs (logsumexp, gammaln, softplus) and with the point as a float. If the target "
        "is meant to end there, or is improper, give a domain that ends sooner."
    ),
    Cause.HIDDEN_UNDERFLOW: (
        "the formula's arithmetic fails near x = {x}: a value underflows to zero before it is "
        "scaled up and added to another, so mass may be lost. Write each term in logs, and add "
        "them with logaddexp or logsumexp."
    ),
    Cause.ROUNDED_FORMULA: (
        "rounding may move log_density by about {amount:.2g} near x = {x}, enough to distort the "
        "draws. Rewrite it so that no large terms arise or cancel: drop constants, centre the "
        "data, and use log1p, expm1 and logsf.{finer}"
    ),
    Cause.ROUNDED_DRAWS: (
        "rounding would put {amount:.0%} of the draws on one float, near x = {x}. To resolve the "
        "target, {wider}shift and rescale the variable."
    ),
    Cause.ROUNDED_OFF_SUPPORT: (
        "rounding would take {amount:.0%} of the draws near x = {x} off the support, to where "
        "log_density is -inf. To resolve its edges, {wider}shift and rescale the variable."
    ),
    Cause.HEAVY_POLE: (
        "a share of {amount:.2g} of the mass lies between a pole and the nearest float, x = {x}. "
        "Either the pole is not integrable and the density is improper, or the floats are too "
        "coarse there. If it is integrable, {wider}sample the logarithm of the distance to it."
    ),
    Cause.SLANTED_POLE: (
        "log_density has no finite bound near x = {x}. If it has a pole there, on a slanted or "
        "curved face, change coordinates, since cells can follow a pole only along the axes. "
        f"{_STICK_BREAKING} If it has none, the bounds are too wide: use {{other}}."
    ),
    Cause.UNBOUNDED_CELL: (
        "no useful bound on log_density was found near x = {x}: the bounds stay too wide however "
        "finely it is cut. The density may be improper there, or have terms that cancel or a long "
        "recursion. Give a domain that leaves that place out, or use {other}."
    ),
    Cause.WIDE_BOUNDS: (
        "the bounds on log_density stay too wide near x = {x}, where they cannot rule out an "
        "overflow or NaN. Terms that cancel or a long recursion can do that. Give a domain that "
        "leaves that place out if it has no mass, or use {other}."
    ),
    Cause.TOO_FEW_CELLS: (
        "the bounds stay too wide within the cell budget: the acceptance rate is about "
        "{amount:.1g}, too low to be useful, and the loosest cell is near x = {x}.{dimensions} "
        "{more_cells}, or use {other}."
    ),
    Cause.THIN_SUPPORT: (
        "the support has no volume, or too little to find: log_density is -inf at nearly every "
        "point tried, such as x = {x}. If an equation ties the coordinates, as on a simplex or a "
        "sphere, leave one of them out and compute it from the others inside log_density."
    ),
    Cause.LOOSE_TERMS: (
        f"{_LOOSE_TERMS} If it is a random walk, draw its steps instead. Otherwise use {{other}}."
    ),
    Cause.LOOSE_HIERARCHY: (
        f"{_LOOSE_TERMS} If the hierarchy is centred, give it its non-centred form (theta = mu + "
        "tau * eta). Otherwise use {other}."
    ),
    Cause.NOT_DEFINITE: (
        "log_density is a quadratic that does not fall in every direction, so it is no normal law. "
        "Check the sign and the rank of its matrix, and that no stop_gradient or custom derivative "
        "stands in it. On a finite domain, use rj.from_fit."
    ),
    Cause.LOOSE_TILT: (
        "this normal law is so correlated across its box that the acceptance rate is about "
        f"{{amount:.1g}}, too low to be useful. Use fewer coordinates, or {_MCMC}."
    ),
    Cause.TOO_FEW_PANELS: (
        "the quadrature cannot follow the density, which has more peaks or jumps than its "
        "envelope has cells. Build it with rj.from_density and a larger max_cells, or use "
        "sample(key, n).log_normalizer."
    ),
    Cause.RISING_TAIL: (
        "the tail does not decay: log_density has not begun to fall by x = {x}, so the density is "
        "improper. Give a finite domain, or check the signs of its parameters."
    ),
    Cause.NO_START: (
        "no point with a finite log_density and slope was found; the last tried was x = {x}. "
        "Pass start= with a point inside the support, or give the support as domain=."
    ),
    Cause.LIGHT_TAILS: (
        "the proposal's tails are too light: log_density - log q has reached {amount:.4g} at "
        "x = {x} and is still growing, so no bound exists. Use a proposal with heavier tails than "
        "the target's (StudentT, Cauchy), or a finite domain. Check too that the target is proper."
    ),
    Cause.OUT_OF_REACH: (
        "the proposal's tails are too light: log_density - log q is {amount:.4g} at x = {x}, where "
        "the proposal will never draw, so nothing would be accepted. Move or widen the proposal, "
        "or use one with heavier tails (StudentT, Cauchy)."
    ),
    Cause.POLE: (
        "log_density - log q grows without limit towards x = {x}, so no bound exists: the target "
        "has a pole there, or the proposal falls to zero faster than it. Use a proposal with more "
        "density near that point (Beta with smaller parameters), or rj.from_density."
    ),
    Cause.MISSED_SUPPORT: (
        "the proposal misses part of the target's support: it never draws x = {x}, where "
        "log_density = {value:.7g}. Use a proposal that covers the target. If the target is meant "
        "to end where the proposal does, say so with domain=(low, high)."
    ),
    Cause.NOTHING_FOUND: (
        "no mass was found: log_density is -inf at every point tried, such as x = {x}. Check the "
        "domain and the parameters, and that the proposal draws where the target lives."
    ),
    Cause.BAD_START: (
        "the start has zero or undefined density: log_density is {value} at initial = {x}. Start "
        "from a point strictly inside the domain and the support. If the density underflows there, "
        "compute it in logs (logsumexp, logpdf)."
    ),
    Cause.HEAVY_TAILS: (
        "the target's tails are heavier than any fit's: log_density - log q is still growing at "
        "x = {x}. The density may be improper. Give a finite domain, change variables, use "
        f"rj.from_density in a few dimensions, or {_MCMC}."
    ),
    Cause.ENDLESS: (
        "the density looks improper: in some direction from x = {x} it never falls off. Give "
        "every coordinate a proper prior, or give a finite domain."
    ),
    Cause.FIT_POLE: (
        "the density has a pole near x = {x} that the fit cannot cover, and may be improper. If it "
        "is integrable and parallel to the axes, make it an end of domain, or use rj.from_density "
        f"in a few dimensions. For a pole on a slanted face, change coordinates. {_STICK_BREAKING}"
    ),
    Cause.HOPELESS: (
        "the best fit has an estimated acceptance rate of {rate}, too low to be useful; it is "
        "worst near x = {x}. The target is too far from a mixture of Student-t laws for its "
        f"dimension. Reparameterise it, raise components if it has many modes, or {_MCMC}."
    ),
    Cause.NOT_CONCAVE: (
        "log_density is not concave: near x = {x} it crosses a tangent or a chord by {amount:.4g}. "
        "Use rj.from_density, which needs no concavity."
    ),
}

# A device's coarse arithmetic can cause these, so their messages mention it where it applies.
_MAY_BE_ROUNDING = (
    Cause.OUTSIDE_CELL_BOUNDS,
    Cause.ROUNDED_FORMULA,
    Cause.UNBOUNDED_CELL,
    Cause.WIDE_BOUNDS,
    Cause.TOO_FEW_CELLS,
    Cause.LOOSE_TERMS,
    Cause.LOOSE_HIERARCHY,
)
_NAN_NOT_REPEATED = (
    "NaN was met at x = {x}, yet log_density there is {value:.7g} when evaluated again. If you "
    "gave a proposal, check the proposal's parameters and log_bound. If not, large terms cancel "
    "there and rounding decides the result: rewrite them, or give a domain that leaves x out."
)


def describe(
    fault: Fault, log_density: float = np.nan, log_bound: float = np.nan, counts: str = ""
) -> str:
    """Explain one concrete fault. `log_density` is the target's value at the fault's point."""
    cause, amount = Cause(int(fault.cause)), float(fault.amount)
    template = _TEMPLATES[cause]
    if cause is Cause.NOT_A_NUMBER and log_density < np.inf:
        template = _NAN_NOT_REPEATED
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(fault.point)]
    is_32_bit = all(leaf.itemsize < 8 for leaf in leaves)
    size = sum(map(np.size, leaves))
    is_far = any(np.any(abs(leaf.astype(float)) > _FAR_TAIL) for leaf in leaves)
    wider = f"{_FLOAT64 if has_float64() else _OTHER_DEVICE}, or " * is_32_bit
    text = template.format(
        x=show_point(fault.point),
        value=float(log_density),
        amount=amount,
        covering=_covering_bound(float(log_bound), amount),
        rate=f"about {math.exp(min(amount, 0)):.1g}" if amount > -700 else "under 1e-300",
        counts=counts,
        wider=wider,
        further=wider * (size == 1),  # only a scalar's reach grows with the float
        more_cells="Give a finite domain that holds the mass" if is_far else "Raise max_cells",
        other=other_method(all(leaf.dtype.kind == "f" for leaf in leaves)),
        finer=(_MORE_DIGITS if has_float64() else f" Or {_OTHER_DEVICE}.") * is_32_bit,
        dimensions=" Cells stop paying at about 5 dimensions." * (size > 3),
    )
    note = coarse_arithmetic_note() if cause in _MAY_BE_ROUNDING else ""
    return f"{Status(cause // 100).name}: {text}{note}"


def other_method(is_continuous: bool) -> str:
    """Name the constructor to use when no envelope can be proved."""
    return "rj.from_fit" if is_continuous else "rj.from_proposal"


def show_point(point: PyTree) -> str:
    """Format a point. A fault marks coordinates that it does not concern as invalid: skip those."""

    def show(leaf: np.ndarray) -> str:
        flat = np.ravel(leaf)
        is_shown = flat != invalid_value(flat.dtype) if flat.dtype.kind == "i" else flat == flat
        if is_shown.any() and not is_shown.all():
            return f"({', '.join(f'x[{i}] = {flat[i]!s}' for i in np.flatnonzero(is_shown)[:12])})"
        return np.array2string(
            np.asarray(leaf),
            separator=", ",
            threshold=12,
            max_line_width=999,
            formatter={"all": str},
        )

    return str(jax.tree.map(show, point)).replace("'", "")


def _covering_bound(log_bound: float, excess: float) -> str:
    """Say what bound would have covered a point that lay `excess` above `log_bound`."""
    if excess == np.inf:
        return "The proposal's density is zero there: use one that covers the target."
    if np.isnan(log_bound):
        return f"Raise log_bound by at least {excess:.4g}."
    return (
        f"log_bound = {log_bound + excess:.7g} would have covered this point "
        f"(it was {log_bound:.7g})."
    )
