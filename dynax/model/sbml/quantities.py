"""What each id of a model means in its formulas: now, and at the start."""

import math
from collections import defaultdict
from collections.abc import Generator, Hashable, Mapping
from typing import Any, NamedTuple

from dynax.model.listing import MOST_OPERATIONS, Lag
from dynax.model.sbml.mathml import CONSTANTS, MEANS, applied, node_types
from dynax.model.sources import remedy
from dynax.model.steps import Derived, Operand, Steps
from dynax.names import Named

# It yields each task whose result it needs. So chains of rules may be longer than Python's stack.
Task = Generator["Task", Operand, Operand]
_MOST_NODES = 10 * MOST_OPERATIONS


def finished(task: Task) -> Operand:
    stack, result = [task], None
    while stack:
        try:
            stack.append(stack[-1].send(result))  # type: ignore[arg-type]
            result = None
        except StopIteration as done:
            stack.pop()
            result = done.value
    assert result is not None
    return result


class Scope(NamedTuple):
    """Of a formula."""

    owner: str
    at_start: bool
    local: Mapping[str, Operand] = {}
    is_closed: bool = False  # whether it is a function's body, which sees only its arguments


class Quantities:
    """A state has the meaning of its id. Only where a rule moves a volume is it an amount."""

    def __init__(self, model: Any, ignored: frozenset[str]) -> None:
        self.steps, self.params, self.lags = Steps(), dict[str, float](), dict[str, Lag]()
        self.defaults, self.left_out = list[str](), list[str]()
        self._model, self._ignored = model, ignored
        self._known: dict[Hashable, Operand | None] = {}
        self._nodes_left = _MOST_NODES
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.reactions = {each.getId(): each for each in model.getListOfReactions()}
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._changes, references = (
            defaultdict[str, list[tuple[str, Any, str]]](list),
            dict[str, Any](),
        )
        for name, reaction in self.reactions.items():
            for sign, side in (
                ("-", reaction.getListOfReactants()),
                ("+", reaction.getListOfProducts()),
            ):
                for each in side:
                    if (species := self.species.get(each.getSpecies())) is None:
                        raise ValueError(f"The reaction {name!r} has an unknown species.")
                    if not (species.getBoundaryCondition() or species.getConstant()):
                        self._changes[each.getSpecies()].append((sign, each, name))
                    references |= (
                        {each.getId(): each} if each.isSetId() and model.getLevel() > 2 else {}
                    )
        others = [*model.getListOfCompartments(), *model.getListOfParameters()]
        self.elements = (
            self.species | {each.getId(): each for each in others} | references | self.reactions
        )
        self._assigned, self._rated, self._begun = (dict[str, Any]() for _ in range(3))
        for rule in (each for each in model.getListOfRules() if each.isSetMath()):
            (self._rated if rule.isRate() else self._assigned)[rule.getVariable()] = rule
        for each in (each for each in model.getListOfInitialAssignments() if each.isSetMath()):
            self._begun[each.getSymbol()] = each
        for name in {*self._assigned, *self._rated, *self._begun} - self.elements.keys():
            raise ValueError(
                f"A rule or an initial assignment sets {name!r}, which is not declared."
            )
        for name in self._changes.keys() & {*self._assigned, *self._rated}:
            raise ValueError(f"Both a rule and a reaction change the species {name!r}.")
        self._taken = set(self.elements)
        self.time = self._fresh("t" if "t" not in self._taken else "time")
        self.moving = [
            name for name in self.elements if name in self._rated or name in self._changes
        ]
        self._amounts, self._read_rates = dict[str, str](), set[Operand]()

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def named(self, name: str) -> str:
        return Named.of(name, self.elements[name].getName())

    def _once(self, key: tuple[Any, ...], task: Task) -> Task:
        if key not in self._known:
            self._known[key] = None
            self._known[key] = yield task
        if (operand := self._known[key]) is None:
            raise ValueError(f"{key[0]!r} is defined in terms of itself.")
        return operand

    def _parameter(self, name: str, value: float) -> Operand:
        if not math.isfinite(value):
            return value
        self.params[name] = value
        return self.steps.name(name, False)

    def is_unset(self, name: str) -> bool:
        """Whether it has no value, which does no harm while nothing reads it."""
        element = self.elements[name]
        if name in self._assigned or name in self._begun or (name, False) in self._known:
            return False
        if name in self.reactions:
            return not (element.isSetKineticLaw() and element.getKineticLaw().isSetMath())
        return element.getElementName() == "parameter" and not element.isSetValue()

    def _compartment(self, name: str) -> str | None:
        """That of a species whose id means a concentration."""
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return None
        if (own := self.species[name].getCompartment()) not in self.elements:
            raise ValueError(f"The species {name!r} has an unknown compartment.")
        element = self.elements[own]
        is_set = element.getLevel() < 3 or element.isSetSpatialDimensions()
        is_point = is_set and element.getSpatialDimensionsAsDouble() == 0
        return None if is_point and not element.isSetSize() else own

    def value(self, name: str, at_start: bool = False) -> Task:
        return self._once((name, at_start), self._at_start(name) if at_start else self._now(name))

    def _volume(self, name: str) -> Task:
        """By which a species' id differs from its amount."""
        return 1.0 if (own := self._compartment(name)) is None else (yield self.value(own))

    def _start_amount(self, name: str) -> Task:
        start, volume = (
            (yield self.value(name, True)),
            (yield self.value(str(self._compartment(name)), True)),
        )
        return self.steps.apply("*", start, volume)

    def _now(self, name: str) -> Task:
        steps = self.steps
        if name in self._assigned or name in self.reactions:
            result = yield self._defined(name, False)
            is_derived = name in self._assigned and not steps.moves(result)
            return steps.apply(Derived(self.named(name)), result) if is_derived else result
        if name in self._rated:
            return steps.name(self.named(name), True)
        volume = yield self._volume(name)
        if name in self._changes:
            if not steps.moves(volume) or self._compartment(name) in self._rated:
                return steps.name(self.named(name), True)
            self._amounts[name] = self._fresh(f"{name}_amount")
            return steps.apply("/", steps.name(self._amounts[name], True), volume)
        if steps.moves(volume):
            return steps.apply("/", (yield self._start_amount(name)), volume)
        return (yield self.value(name, True))

    def _defined(self, name: str, at_start: bool) -> Task:
        if name in self._assigned:
            return (yield self.formula(self._assigned[name].getMath(), Scope(name, at_start)))
        law = self.reactions[name].getKineticLaw()
        if law is None or not law.isSetMath():
            raise ValueError(f"The reaction {name!r} has no kinetic law.")
        own, local = (
            law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters(),
            {},
        )
        for each in own:
            if (key := (each.getId(), "in", name)) not in self._known and each.isSetValue():
                self._known[key] = self._parameter(self._fresh(f"{name}_{key[0]}"), each.getValue())
            if (operand := self._known.get(key)) is None:
                raise ValueError(f"The parameter {key[0]!r} of {name!r} has no value.")
            local[key[0]] = operand
        return (yield self.formula(law.getMath(), Scope(name, at_start, local)))

    def _at_start(self, name: str) -> Task:
        steps, is_constant = self.steps, name not in self._rated and name not in self._changes
        if name in self._assigned or name in self.reactions:
            result = yield self._defined(name, True)
            return (
                steps.apply(Derived(self.named(name)), result) if name in self._assigned else result
            )
        if name in self._begun:
            result = yield self.formula(self._begun[name].getMath(), Scope(name, True))
            if is_constant and isinstance(result, float):
                return self._parameter(self.named(name), result)
            return steps.apply(Derived(self.named(name)), result) if is_constant else result
        number, power = self._written(name)
        if power:
            volume = yield self.value(self.species[name].getCompartment(), True)
            step = steps.steps[volume] if isinstance(volume, int) else None
            volume = self.params[step] if is_constant and isinstance(step, str) else volume
            number = steps.apply("*" if power > 0 else "/", number, volume) if number else 0.0
        if is_constant and isinstance(number, float):
            return self._parameter(self.named(name), number)
        return steps.apply(Derived(self.named(name)), number) if is_constant else number

    def _written(self, name: str) -> tuple[Operand, int]:
        """The value in the element itself, and the power of the volume that it is still to take."""
        element, is_amount = self.elements[name], self._compartment(name) is None
        if name in self.species:
            if element.isSetInitialConcentration():
                return element.getInitialConcentration(), int(is_amount)
            if element.isSetInitialAmount():
                return element.getInitialAmount(), -int(not is_amount)
        elif element.getElementName() == "compartment":
            if element.isSetSize():
                return element.getSize(), 0
        elif element.getElementName() == "parameter":
            if not element.isSetValue():
                raise ValueError(f"The parameter {name!r} has no value.")
            return element.getValue(), 0
        elif element.isSetStoichiometry():
            return element.getStoichiometry(), 0
        self.defaults.append(name)
        return float(name not in self.species), 0

    def state(self, name: str) -> tuple[str, Operand, Operand]:
        """For one that is `moving`: the state's name, its rate and its initial value."""
        finished(self.value(name))
        if name in self._amounts:
            return (
                self._amounts[name],
                finished(self._flux(name)),
                finished(self._start_amount(name)),
            )
        return self.named(name), finished(self.rate(name)), finished(self.value(name, True))

    def _stoichiometry(self, reference: Any, reaction: str) -> Task:
        if reference.getLevel() > 2 and reference.isSetId():
            return (yield self.value(reference.getId()))
        if reference.isSetStoichiometryMath():
            return (
                yield self.formula(
                    reference.getStoichiometryMath().getMath(), Scope(reaction, False)
                )
            )
        if math.isnan(number := reference.getStoichiometry()):
            self.defaults.append(f"a stoichiometry of {reaction}")
        return 1.0 if math.isnan(number) else number

    def _flux(self, name: str) -> Task:
        """The rate of a species' amount."""
        apply, net = self.steps.apply, dict[str, Operand]()
        for sign, reference, reaction in self._changes.get(name, ()):
            share = yield self._stoichiometry(reference, reaction)
            net[reaction] = apply(sign, net.get(reaction, 0.0), share)
        terms = []
        for reaction, share in net.items():
            if repr(share) != "0.0":
                speed = yield self.value(reaction)
                terms.append(speed if repr(share) == "1.0" else apply("*", share, speed))
        total = self.steps.total(terms)
        factor = self.species[name].getConversionFactor() or self._model.getConversionFactor()
        return (
            apply("*", total, (yield self._name(factor, Scope(name, False)))) if factor else total
        )

    def rate(self, name: str) -> Task:
        return self._once((name, "rate"), self._rate(name))

    def _rate(self, name: str) -> Task:
        apply, own = self.steps.apply, self._compartment(name)
        if name in self._rated:
            return (yield self.formula(self._rated[name].getMath(), Scope(name, False)))
        volume = yield self._volume(name)
        if name in self._assigned or (self.steps.moves(volume) and own not in self._rated):
            raise ValueError(f"dynax does not support rateOf({name}), since a rule assigns it.")
        flux = (yield self._flux(name)) if name in self.species else 0.0
        if own in self._rated:
            flux = apply("-", flux, apply("*", (yield self.value(name)), (yield self.rate(own))))
        return flux if own is None else apply("/", flux, volume)

    def _name(self, name: str, scope: Scope) -> Task:
        if name in scope.local:
            return scope.local[name]
        if name not in self.elements or scope.is_closed:
            raise ValueError(f"The formula of {scope.owner!r} has the unknown name {name!r}.")
        return (yield self.value(name, scope.at_start))

    def _started(self, operand: Operand, time: Operand = 0.0) -> Task:
        """A formula of the present, with each state at its initial value."""
        values, read = {self.time: time}, self.steps.names_in([operand])
        if read & self.lags.keys():
            raise ValueError("dynax does not support a delay of a delay, or one within rateOf.")
        for name in self.moving:
            if self._amounts.get(name) in read:
                values[self._amounts[name]] = yield self._start_amount(name)
            elif name in read:
                values[name] = yield self.value(name, True)
        return self.steps.substituted([operand], values)[0]

    def _delayed(self, node: Any, scope: Scope) -> Task:
        steps, now = self.steps, scope._replace(at_start=False)
        of, tau = (
            (yield self.formula(node.getChild(0), now)),
            (yield self.formula(node.getChild(1), now)),
        )
        if steps.moves(tau):
            raise ValueError("dynax does not support a delay that depends on the state or on time.")
        if any(name in self._begun for name in steps.names_in([of])):
            raise ValueError(
                "dynax does not support the delay of a state with an initial assignment."
            )
        if not self._read_rates.isdisjoint(steps.needed([of])):
            raise ValueError(
                "dynax does not support a delay of rateOf, which is a neutral equation."
            )
        first = yield self._started(of, steps.apply("negative", tau))
        if scope.at_start or not steps.moves(of):
            return first
        self.lags[name := f"<delay {of!r} {tau!r}>"] = Lag(of, tau)
        return steps.name(name, True)

    def _called(self, name: str, arguments: list[Operand], scope: Scope) -> Task:
        function = self._functions.get(name)
        if (
            function is None
            or function.getBody() is None
            or function.getNumArguments() != len(arguments)
        ):
            raise ValueError(
                f"The formula of {scope.owner!r} calls {name!r}, which is not so defined."
            )
        names = [function.getArgument(k).getName() for k in range(len(arguments))]
        body = self.formula(
            function.getBody(), Scope(name, scope.at_start, dict(zip(names, arguments)), True)
        )
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            self._noise(name)
        return (yield self._once((name, scope.at_start, repr(arguments)), body))

    def _noise(self, name: str) -> None:
        if "noise" not in self._ignored:
            raise ValueError(f"The model has noise (`{name}`). {remedy([*self._ignored, 'noise'])}")
        self.left_out.append(f"noise (`{name}`), which is at its mean")

    def formula(self, node: Any, scope: Scope) -> Task:
        self._nodes_left -= 1
        if self._nodes_left < 0 or len(self.steps) > MOST_OPERATIONS:
            raise ValueError(f"Written out, the formulas exceed {MOST_OPERATIONS:,} operations.")
        if node is None:
            raise ValueError(f"The formula of {scope.owner!r} is incomplete.")
        kind = node_types().get(node.getType(), "unknown")
        if kind == "NAME":
            return (yield self._name(node.getName(), scope))
        if kind in CONSTANTS or node.isNumber():
            return CONSTANTS[kind] if kind in CONSTANTS else float(node.getValue())
        if kind == "NAME_TIME":
            return 0.0 if scope.at_start else self.steps.name(self.time, True)
        if kind == "DELAY":
            return (yield self._delayed(node, scope))
        if kind == "RATE_OF":
            target = node.getNumChildren() and node.getChild(0).getName()
            if scope.is_closed or target not in {**self.elements, **scope.local}:
                raise ValueError("dynax supports rateOf only of an id, and outside functions.")
            rate = 0.0 if target in scope.local else (yield self.rate(target))
            self._read_rates.add(rate)
            return (yield self._started(rate)) if scope.at_start else rate
        arguments = []
        for index in range(node.getNumChildren()):
            arguments.append((yield self.formula(node.getChild(index), scope)))
        if kind == "FUNCTION":
            return (yield self._called(node.getName(), arguments, scope))
        if (distribution := kind.removeprefix("DISTRIB_FUNCTION_")) in MEANS:
            self._noise(distribution.lower())
            return MEANS[distribution](self.steps, *arguments)
        if (result := applied(self.steps, kind, arguments)) is None:
            raise ValueError(f"dynax does not support `{kind.lower()}` as {scope.owner!r} uses it.")
        return result
