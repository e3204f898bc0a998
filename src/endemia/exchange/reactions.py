"""Reactions to flows. However the species pair up, the flows add up to the reaction exactly."""

from collections.abc import Iterator
from fractions import Fraction

from endemia.exchange.contents import Reaction
from endemia.exchange.functions import ONE, times, without
from endemia.exchange.roles import Roles
from endemia.model.expression import Expr, Name, Number, Operation, names_in
from endemia.model.parts import Flow


def flows_of(roles: Roles, names: dict[str, str] | None) -> Iterator[Flow]:
    """Flows are named after their reactions, unless `names` says otherwise."""
    reactions = roles.contents.reactions
    consumed = {species for reaction in reactions for species, sign, _ in reaction.changes if sign < 0}
    used = roles.inputs(reaction.rate for reaction in reactions)
    # People go to a real compartment, and a tally of cases that is filled beside it gets an inflow.
    rank = {name: (name not in consumed, name not in used) for name in roles.symbols}
    for reaction in reactions:
        name = (roles.fresh("t") if reaction.id == "t" else reaction.id) if names is None else names.get(reaction.id)
        for sign, rate in _directions(reaction, roles):
            own, note = name if sign > 0 else name and roles.fresh(f"{name}_back"), reaction.note
            for source, target, count in _pairs(reaction, sign, roles, rank):
                total = times(roles.now(count), roles.change_by(source or str(target), rate))
                source, target = source and roles.name(source), target and roles.name(target)
                each = without(total, Name(source)) if source else None
                is_counted = count == ONE  # so that the name counts how often the reaction happens
                rate_given = total if each is None else each
                yield Flow(source, target, rate_given, each is not None, own if is_counted else None, note=note)
                own, note = None if is_counted else own, ""


def _directions(reaction: Reaction, roles: Roles) -> list[tuple[int, Expr]]:
    """A reversible reaction's rate is what goes forward less what comes back."""
    factors: Expr = ONE
    rate = reaction.rate
    if isinstance(rate, Operation) and rate.head == "*" and not roles.inputs(rate.args[:1]):
        factors, rate = rate.args
    products = {species for species, sign, _ in reaction.changes if sign > 0}
    match rate:
        case Operation("-", (forward, back)) if reaction.is_reversible and any(
            name.name in products for name in names_in(back)
        ):
            return [(1, times(factors, forward)), (-1, times(factors, back))]
    return [(1, reaction.rate)]


def _pairs(
    reaction: Reaction, direction: int, roles: Roles, rank: dict[str, tuple[bool, bool]]
) -> Iterator[tuple[str | None, str | None, Expr]]:
    """Sources, targets and how many move between them."""
    changes = [change for change in reaction.changes if roles.symbols[change[0]].reacts]
    factors = {roles.symbols[species].conversion for species, *_ in changes}
    net: dict[str, Fraction] = {}
    for species, sign, count in changes:
        if isinstance(count, Number) and len(factors) == 1:
            net[species] = net.get(species, Fraction(0)) + direction * sign * Fraction(repr(count.value))
        else:
            source, target = (species, None) if direction * sign < 0 else (None, species)
            yield source, target, times(count, roles.symbols[species].conversion)
    order = sorted(net, key=rank.__getitem__)
    while any(net.values()):
        source = next((species for species in order if net[species] < 0), None)
        target = next((species for species in order if net[species] > 0), None)
        moved = min(abs(net[end]) for end in (source, target) if end)
        net |= {end: net[end] - sign * moved for end, sign in ((source, -1), (target, 1)) if end}
        yield source, target, times(Number(float(moved)), next(iter(factors)))
