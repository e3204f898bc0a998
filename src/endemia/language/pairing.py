"""Equations to flows: what one state loses and another gains is a flow between them.

The equations are multiplied out, so that how they were factored does not matter. Each loss is then shared among the
gains that are multiples of it, and the terms are put back together as they were written. However they pair up, the
flows add up to the equations exactly: pairing decides only how the model is read.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, permutations
from typing import TypeAlias

import numpy as np

from endemia.errors import InputError
from endemia.ir.expression import Call, Expr, Name, Number, names_in, rewrite, signed_sum, substitute, sum_of
from endemia.ir.graph import in_order
from endemia.language.monomials import Expansion, Monomial, Product, Term, is_probability, polynomial_of, quotient
from endemia.model.definition import Model
from endemia.model.statements import INTEGRALS, Definition, Flow
from endemia.numerics.digraphs import strong_components

Parts: TypeAlias = dict[str, list[Term]]  # by the state whose equation they are in
_MOST_TO_CHOOSE_FROM = 10  # recipients, of which every subset is tried
_ONE = Fraction(1)
_SPENT = ""  # the origin of a loss that has been paired, and of terms that cancel


def paired_flows(model: Model, equations: Sequence[Definition]) -> tuple[Flow, ...]:
    return tuple(_Pairing(model, equations).result()) if model.continuum is None else _continuum_flows(model, equations)


def _continuum_flows(model: Model, equations: Sequence[Definition]) -> tuple[Flow, ...]:
    """Integrals, places and clocks stand as states meanwhile, so that pairing neither opens nor cancels them."""
    names: dict[Expr, Name] = {}

    def hide(part: Expr) -> Expr | None:
        is_integral = isinstance(part, Call) and part.head in INTEGRALS
        return names.setdefault(part, Name(f"integral {len(names)}")) if is_integral else None

    lets, sides = (
        [replace(one, formula=rewrite(one.formula, hide)) for one in each] for each in (model.lets, equations)
    )
    added = [let.name for let in model.at_a_point.lets[len(lets) :]] + [name.name for name in names.values()]
    states = (*model.states, *(Definition(name, Number(1)) for name in added))
    ordinary = replace(model, continuum=None, states=states, lets=tuple(lets), flows=(), events=())
    calls = {name.name: call for call, name in names.items()}
    return tuple(replace(flow, rate=substitute(flow.rate, calls)) for flow in paired_flows(ordinary, sides))


class _Pairing:
    def __init__(self, model: Model, equations: Sequence[Definition]) -> None:
        self.expansion = expansion = Expansion(model, equations)
        self.origins: dict[Term, str] = {}  # of each monomial that is paired: the state that it comes from
        self.losses: dict[Term, list[Term]] = {}  # the loss that each such gain is part of
        self.remainders: list[Flow] = []
        self.leaves = self._uncancelled([leaf for term in expansion.terms for leaf in term.leaves])
        self.named_gains = {leaf for t in expansion.terms if t.name and t.product.sign > 0 for leaf in t.leaves}
        self.alike: defaultdict[Monomial, list[Term]] = defaultdict(list)
        self.of_state: defaultdict[str, list[Term]] = defaultdict(list)
        for leaf in self.leaves:
            self.alike[leaf.monomial].append(leaf)
            self.of_state[leaf.state].append(leaf)
        # A tally of cases repeats the infection term, but nothing uses it: real compartments get first choice.
        self.used = {part.name for part in in_order(expansion.system.lower(t.product.size) for t in expansion.terms)}
        self.summed = {name.name for let in model.lets for name in names_in(let.formula)}

    def result(self) -> list[Flow]:
        for roots, family in self._families():
            self._share_out(roots, family)
        self._pair_amounts()
        terms: Parts = defaultdict(list)
        for term in self.expansion.terms:
            terms[term.state].append(term)
        moves = [flow for own in terms.values() for flow in self._arrivals(own)]
        return [*moves, *self.remainders, *(flow for own in terms.values() for flow in self._births_and_deaths(own))]

    def _uncancelled(self, leaves: list[Term]) -> list[Term]:
        lost: defaultdict[str, set[Monomial]] = defaultdict(set)
        for leaf in filter(self._is_loss, leaves):
            lost[leaf.state].add(leaf.monomial)
        waiting: defaultdict[tuple[str, Monomial, Fraction], list[Term]] = defaultdict(list)
        for leaf in (leaf for leaf in leaves if not leaf.name):
            opposites = waiting[leaf.state, leaf.monomial, -leaf.coefficient]
            # In mu * N - mu * S, the births and deaths of the susceptible are both real.
            if opposites and (not self._is_own_rate(leaf) or any(one < leaf.monomial for one in lost[leaf.state])):
                self.origins[leaf] = self.origins[opposites.pop()] = _SPENT
            else:
                waiting[leaf.state, leaf.monomial, leaf.coefficient].append(leaf)
        return [leaf for leaf in leaves if leaf not in self.origins]

    def _is_own_rate(self, leaf: Term) -> bool:
        return self.expansion.is_linear_in(leaf.monomial, leaf.state)

    def _is_loss(self, leaf: Term) -> bool:
        return leaf.coefficient < 0 and self.expansion.needs(leaf.monomial, leaf.state)

    def _is_deduction(self, leaf: Term) -> bool:
        """Negative, but running with its state empty: it lessens a gain, as q b I does the births b N."""
        return leaf.coefficient < 0 and not self.expansion.needs(leaf.monomial, leaf.state)

    # Which losses there are, and the monomials that belong with each

    def _families(self) -> list[tuple[set[Monomial], list[Term]]]:
        """For each monomial that is lost: itself, wherever it stands, and its multiples that are no losses."""
        losses = [leaf for leaf in self.leaves if self._is_loss(leaf)]
        lost, gains = _Divisors({leaf.monomial for leaf in losses}), dict[str, _Divisors]()
        for state, own in self.of_state.items():
            gains[state] = _Divisors({leaf.monomial for leaf in own if leaf.coefficient > 0})
        donors: defaultdict[Monomial, set[str]] = defaultdict(set)
        for leaf in losses:
            is_correction = any(self._corrects(leaf, gain, lost) for gain in gains[leaf.state].of(leaf.monomial))
            if not (is_correction or any(self._is_taken_off(leaf, gain) for gain in self.of_state[leaf.state])):
                donors[leaf.monomial].add(leaf.state)
        families = {root: ({root}, list[Term]()) for root in donors}
        roots, order = _Divisors(set(donors)), {root: -at for at, root in enumerate(donors)}
        for monomial, leaves in self.alike.items():
            if found := sorted(roots.of(monomial), key=lambda root: (len(root), sum(dict(root).values()), order[root])):
                family = families[found[-1]]
                # The losses b k S I and q k S I are one, if - b q k S I belongs with both.
                for other in found[:-1]:
                    is_twin = donors[other] == donors[found[-1]] and quotient(found[-1], other) is None
                    if is_twin and len(leaves) > 1 and families[other] is not family:
                        family[0].update(families[other][0])
                        family[1].extend(families[other][1])
                        families |= dict.fromkeys(families[other][0], family)
                family[1].extend(leaves)
        return list({id(family): family for family in families.values()}.values())

    def _corrects(self, loss: Term, gain: Monomial, lost: "_Divisors") -> bool:
        """Whether it only lessens a gain that divides it, as - q beta S I does beta S I in the equation of I."""
        expansion, state = self.expansion, loss.state
        if gain == loss.monomial:
            return not self._is_own_rate(loss)
        if not expansion.constant_part(gain) or (expansion.is_linear_in(gain, state) and len(self.alike[gain]) == 1):
            return False
        if expansion.has_difference(gain) or any(map(self._is_deduction, self.alike[gain])):
            return True
        if expansion.needs(gain, state):
            return bool(lost.of(gain))
        donors = {leaf.state for root in lost.of(gain) for leaf in self.alike[root] if self._is_loss(leaf)}
        if not donors or any(leaf.state in donors - {state} for leaf in self.alike[loss.monomial]):
            return False
        multiples = [leaf for leaf in self.of_state[state] if quotient(leaf.monomial, gain) is not None]
        return bool((expansion.values(polynomial_of(multiples, gain)) > -1e-9).all())

    def _is_taken_off(self, loss: Term, gain: Term) -> bool:
        """Whether they are b I R and b I N, of a contact b I (N - I - R) that has been multiplied out."""
        if gain.coefficient != -loss.coefficient:
            return False
        if self._is_own_rate(loss):  # then the force is 1 - exp(-I), and the other states are taken off too
            rate, own = self.expansion.constant_part(loss.monomial), self.of_state[loss.state]
            deductions = (leaf.monomial for leaf in own if self._is_deduction(leaf))
            return self.expansion.is_cancelled_by(loss, gain) and rate in map(self.expansion.constant_part, deductions)
        less, more = dict(loss.monomial), dict(gain.monomial)
        gaps = {(atom, gap) for atom in {*less, *more} if (gap := less.get(atom, 0) - more.get(atom, 0))}
        varying = self.expansion.state_part(frozenset(gaps))
        is_exchange = [gap for _, gap in varying] == [1] and [gap for _, gap in gaps - varying] == [-1]
        if not is_exchange or any((less if gap > 0 else more).get(atom, 0) < 1 for atom, gap in gaps):
            return False
        return bool(self.expansion.constant_part(loss.monomial) and self.expansion.state_part(gain.monomial))

    def _share_out(self, roots: set[Monomial], family: list[Term]) -> None:
        common = frozenset.intersection(*roots)
        donors = {leaf.state for leaf in family if leaf.monomial in roots and self._is_loss(leaf)}
        for donor in sorted(donors, key=self._donor_rank) if len(donors) > 1 else donors:
            free = [leaf for leaf in family if leaf not in self.origins]
            has_deduction = any(map(self._is_deduction, free))
            if any(leaf.monomial != common for leaf in free) and self._is_natural_death(common, donor, has_deduction):
                free = [] if has_deduction else [leaf for leaf in free if leaf.monomial in roots]
            # Of the donor's other terms, only those that stand elsewhere with the other sign are part of the loss.
            elsewhere = {(leaf.monomial, leaf.coefficient < 0) for leaf in free if leaf.state != donor}
            own = [leaf for leaf in free if leaf.state == donor]
            loss = [leaf for leaf in own if leaf.monomial in roots and leaf.coefficient < 0]
            extras = [leaf for leaf in own if leaf.monomial not in roots and leaf not in self.named_gains]
            extras = [leaf for leaf in extras if (leaf.monomial, leaf.coefficient > 0) in elsewhere]
            gains: Parts = defaultdict(list)
            for leaf in (leaf for leaf in free if leaf.state not in donors):
                gains[leaf.state].append(leaf)
            if loss and gains and (shares := self._shares(common, loss + extras, gains)):
                self._pair(common, loss + extras, shares)

    def _donor_rank(self, state: str) -> tuple[bool, float, str]:
        """A cell and a virion are both lost to one infection, but the cell goes on: virions are only shed."""
        expansion = self.expansion
        gains = [leaf.monomial for leaf in self.of_state[state] if leaf.coefficient > 0]
        is_shed = all(expansion.state_part(gain) and not expansion.holds(gain, state) for gain in gains)
        return bool(gains) and is_shed, -expansion.system.start_values[state], state

    def _shares(self, root: Monomial, loss: list[Term], gains: Parts) -> Parts:
        """The gains that are shares of the loss: all of it if that can be, and never more."""
        expansion, whole = self.expansion, polynomial_of(loss, root)
        equal = {
            state: own
            for state, own in gains.items()
            if polynomial_of(own, root) == {monomial: -size for monomial, size in whole.items()}
        }
        if len(gains) == 1 and equal:
            return equal

        def share(leaves: Sequence[Term], is_arbitrary: bool = False) -> np.ndarray:
            with np.errstate(all="ignore"):
                above, below = (expansion.values(part, is_arbitrary) for part in (polynomial_of(leaves, root), whole))
                return np.asarray(np.where(above == 0, 0, -above / below))

        def plausible(state: str, own: list[Term]) -> list[Term]:
            foreign = [leaf for leaf in own if leaf.monomial == root or not expansion.needs(leaf.monomial, state)]
            choices = own, foreign, [leaf for leaf in own if leaf.monomial == root and leaf.coefficient > 0]
            return next((some for some in choices if polynomial_of(some, root) and is_probability(share(some))), [])

        # What is deducted from births elsewhere is births too.
        accepted = {leaf for state, own in gains.items() for leaf in plausible(state, own)}
        born = {
            leaf.monomial for own in gains.values() for leaf in own if leaf not in accepted and self._is_deduction(leaf)
        }
        found = {state: plausible(state, [x for x in own if x.monomial not in born]) for state, own in gains.items()}
        ranked = [state for state in found if found[state]]
        ranked.sort(key=lambda state: (state not in self.used, state not in self.summed))
        sizes = range(1, len(ranked) + 1) if len(ranked) <= _MOST_TO_CHOOSE_FROM else (1, len(ranked))
        choices = [chosen for size in sizes for chosen in combinations(ranked, size)]
        exact = {state: share(found[state], is_arbitrary=True) for state in ranked}
        for chosen in sorted(choices, key=lambda chosen: chosen[0] not in self.used):
            if (np.abs(sum(exact[state] for state in chosen) - 1) < 1e-10).all():
                return {state: found[state] for state in chosen}
        taken: Parts = {}
        written = {-leaf.coefficient for leaf in loss}
        for state in sorted(ranked, key=lambda state: sum(leaf.coefficient for leaf in found[state]) not in written):
            # Any term in I is a varying share of 0.1 * I; and what breeds by itself is another species.
            breeds = any(leaf.coefficient > 0 and self._is_own_rate(leaf) for leaf in self.of_state[state])
            varies = any(expansion.state_part(leaf.monomial) - root for leaf in found[state])
            # A gain that slows as its own state fills, as 0.1 * I * (1 - J) does, is contact.
            is_crowded = any(
                loss.coefficient < 0 and expansion.is_linear_in(rest, state) and len(rest) == 1
                for leaf in found[state]
                for loss in self.of_state[state]
                if (rest := quotient(loss.monomial, leaf.monomial)) and len(self.alike[loss.monomial]) == 1
            )
            if state not in self.used and polynomial_of(found[state]) in map(polynomial_of, taken.values()):
                continue  # it counts a share that another state has taken
            together = [leaf for own in (*taken.values(), found[state]) for leaf in own]
            if not (is_crowded or (varies and (breeds or len(root) == 1))) and is_probability(share(together)):
                taken[state] = found[state]
        return taken

    def _is_natural_death(self, root: Monomial, state: str, has_births: bool) -> bool:
        """Whether all of the population leave at this rate per head. A share of it is then births, and no move."""
        expansion = self.expansion
        rate = expansion.constant_part(root)
        if not (rate and expansion.is_linear_in(root, state)):
            return False
        dying = {
            leaf.state
            for leaf in self.leaves
            if rate <= leaf.monomial and leaf.coefficient < 0 and len(leaf.monomial) == len(root)
            if self._is_own_rate(leaf)
        }
        population, pending = {state}, [state]
        for member in pending:
            linked = {other.state for leaf in self.of_state[member] for other in self.alike[leaf.monomial]}
            pending += (linked & self.used) - population
            population |= linked & self.used
        spared = population - dying  # where births that replace the deaths have cancelled them
        is_replaced = has_births or (len(dying) > 2 and spared <= {leaf.state for leaf in self.alike[root]})
        return len(dying) > 1 and len(spared) <= is_replaced + (has_births and len(dying) > 3)

    def _pair(self, root: Monomial, loss: list[Term], shares: Parts) -> None:
        donor, gains = loss[0].state, [leaf for own in shares.values() for leaf in own]
        self.origins |= dict.fromkeys(gains, donor)
        self.losses |= dict.fromkeys(gains, loss)
        # In - 0.2 * I - 0.01 * I, a term that nobody gains stays as it is.
        for leaf in loss if len(loss) > 1 and all(leaf.monomial == root for leaf in (*loss, *gains)) else ():
            if not polynomial_of([*gains, *(other for other in loss if other is not leaf)]):
                loss = [other for other in loss if other is not leaf]
        self.origins |= dict.fromkeys(loss, _SPENT)
        left = polynomial_of([*loss, *gains], root)
        whole = self.expansion.values(polynomial_of(loss, root), is_arbitrary=True)
        if (np.abs(self.expansion.values(left, is_arbitrary=True)) > 1e-10 * np.abs(whole)).any():
            first = loss[0]
            factor = first.product if first.monomial == root else Product(1, (self.expansion.formula({root: _ONE}),))
            scale = first.coefficient if first.monomial == root else -_ONE
            rest = self.expansion.formula({monomial: size / scale for monomial, size in left.items()})
            rate = (Product(1, (rest,)) * factor).size
            self.remainders.append(Flow(donor, None, rate, name=first.name, span=first.equation.span))

    def _pair_amounts(self) -> None:
        """A deduction that is gained elsewhere is a flow, unless it is taken off births at the same rate."""
        for leaves in self.alike.values():
            for loss in (leaf for leaf in leaves if leaf not in self.origins and self._is_deduction(leaf)):
                gains = [leaf for leaf in leaves if leaf.coefficient == -loss.coefficient and leaf.state != loss.state]
                gains = [leaf for leaf in gains if leaf not in self.origins]
                if gains and not any(self._lessens(loss, other) for other in self.of_state[loss.state]):
                    self.origins |= {loss: _SPENT, gains[0]: loss.state}
                    self.losses[gains[0]] = [loss]

    def _lessens(self, deduction: Term, gain: Term) -> bool:
        shared = self.expansion.constant_part(deduction.monomial) & gain.monomial
        is_gain = gain.coefficient > 0 and self.origins.get(gain) != _SPENT
        return is_gain and any(power > 0 for _, power in shared)

    # The terms, put back together

    def _largest(self, terms: list[Term]) -> Iterator[tuple[Term, str | None]]:
        """Each as large as it can be with one origin, which is None for what was not paired."""
        for term in terms:
            origins = {self.origins.get(leaf) for leaf in term.leaves}
            yield from [(term, origins.pop())] if len(origins) == 1 else self._largest(term.pieces)

    def _arrivals(self, terms: list[Term]) -> Iterator[Flow]:
        by_origin: defaultdict[tuple[str, str | None], list[Term]] = defaultdict(list)
        for term, origin in self._largest(terms):
            for part, name in self._named(term) if origin else ():
                by_origin[str(origin), name].append(part)
        for (origin, name), parts in by_origin.items():
            is_apart = all(part.product.sign > 0 and self.expansion.is_one_signed(part) for part in parts)
            for some in [[part] for part in parts] if is_apart else [parts]:
                yield Flow(origin, terms[0].state, _sum_of(some), name=name, span=terms[0].equation.span)

    def _named(self, term: Term) -> Iterator[tuple[Term, str | None]]:
        """A flow has the name that either of its ends gives it."""
        names = set()
        for leaf in term.leaves:
            loss = self.losses[leaf]
            opposite = [one for one in loss if (one.monomial, -one.coefficient) == (leaf.monomial, leaf.coefficient)]
            names.add(_name_of([leaf, *opposite[:1]]) or next((one.name for one in loss if not opposite), None))
        if len(names) == 1:
            yield term, names.pop()
        else:
            for piece in term.pieces:
                yield from self._named(piece)

    def _births_and_deaths(self, terms: list[Term]) -> Iterator[Flow]:
        """What was not paired, in the largest pieces that are plainly gains or losses."""
        pieces = [piece for term, origin in self._largest(terms) if origin is None for piece in self._plain(term)]
        crowding = [self._crowding(piece) for piece in pieces]
        links = np.zeros((len(pieces),) * 2, dtype=bool)
        for (at, loss), (other, gain) in permutations(enumerate(pieces), 2):
            if loss.name == gain.name:
                is_pair = loss.product.sign < 0 < gain.product.sign and self._belong_together(loss, gain, terms)
                links[at, other] = is_pair or not crowding[at][False].isdisjoint(crowding[other][True])
        for members in strong_components(links | links.T):
            some, state = [pieces[at] for at in members], terms[0].state
            leaves = [leaf for piece in some for leaf in piece.leaves]
            sign = some[0].product.sign if len(some) == 1 else 1
            is_own = all(self.expansion.needs(leaf.monomial, state) for leaf in leaves)
            is_own &= not any(leaf.coefficient > 0 and self._is_own_rate(leaf) for leaf in leaves)
            if is_own and (len(some) > 1 or not self.expansion.is_one_signed(some[0])):
                sign = -1 if np.median(self.expansion.values(polynomial_of(leaves))) <= 0 else 1
            source, target = (None, state) if sign > 0 else (state, None)
            yield Flow(source, target, _sum_of(some, sign), name=some[0].name, span=terms[0].equation.span)

    def _crowding(self, piece: Term) -> dict[bool, set[Monomial]]:
        """What its nonlinear gains (True) and losses depend on. Like ones are one flow, as in (b - d) N I / K."""
        found: dict[bool, set[Monomial]] = {True: set(), False: set()}
        for leaf in piece.leaves:
            if self.expansion.needs(leaf.monomial, leaf.state) and not self._is_own_rate(leaf):
                found[leaf.coefficient > 0].add(self.expansion.state_part(leaf.monomial))
        return found

    def _plain(self, term: Term) -> list[Term]:
        expansion = self.expansion
        # In (p b + beta (N - I)) I, infected births stand beside contact, and only contact can be made immune.
        births = [leaf for leaf in term.leaves if not expansion.has_difference(leaf.monomial)]
        is_mixed = 0 < len(births) < len(term.leaves) and all(leaf.coefficient > 0 for leaf in births)
        if not is_mixed and (expansion.is_one_signed(term) or expansion.is_density_limited(term.product)):
            return [term]
        return [part for piece in term.pieces for part in self._plain(piece)]

    def _belong_together(self, loss: Term, gain: Term, terms: list[Term]) -> bool:
        expansion, state = self.expansion, loss.state
        less, more = (min(piece.leaves, key=lambda leaf: len(leaf.monomial)) for piece in (loss, gain))
        if not expansion.needs(less.monomial, state):
            return self._lessens(less, more) or any(less in term.leaves and more in term.leaves for term in terms)
        shape, other = expansion.state_part(less.monomial), expansion.state_part(more.monomial)
        if self._is_own_rate(less):  # unless it is the 1 of 1 - exp(-y)
            return any(expansion.is_cancelled_by(less, leaf) for leaf in gain.leaves)
        if quotient(less.monomial, more.monomial) and any(map(self._is_deduction, self.alike[more.monomial])):
            return True  # crowding, in births that are deducted elsewhere
        # An inflow that slows as its state fills, as in a y - a y x.
        is_limited = bool(other) and not expansion.holds(other, state) and quotient(shape, other) is not None
        return (is_limited and self._lessens(less, more)) or self._is_taken_off(less, more)


class _Divisors:
    """Finds those of some monomials that divide another, without trying them all."""

    def __init__(self, monomials: set[Monomial]) -> None:
        counts = Counter(atom for monomial in monomials for atom, _ in monomial)
        self._by_atom: defaultdict[int, list[Monomial]] = defaultdict(list)
        for monomial in filter(None, monomials):
            self._by_atom[min((atom for atom, _ in monomial), key=counts.__getitem__)].append(monomial)

    def of(self, monomial: Monomial) -> list[Monomial]:
        candidates = (one for atom, _ in monomial for one in self._by_atom.get(atom, ()))
        return [one for one in candidates if quotient(monomial, one) is not None]


def _sum_of(terms: list[Term], sign: int = 1) -> Expr:
    """With one subtraction, so that terms which cancel leave no more than the last bit."""
    added, taken = ([term.product.size for term in terms if term.product.sign == way] for way in (sign, -sign))
    return signed_sum([*((1, size) for size in added), *[(-1, sum_of(taken))] * bool(taken)])


def _name_of(ends: list[Term]) -> str | None:
    names = list(dict.fromkeys(end.name for end in ends if end.name))
    if len(names) > 1:
        message = f"one flow has two names, '{names[0]}' and '{names[1]}'"
        raise InputError("E208", message, "Keep one of them.", ends[0].equation.span)
    return names[0] if names else None
