"""Small SBML files from short descriptions."""

import libsbml


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(tag, items):
    return f"<listOf{tag}>{''.join(items)}</listOf{tag}>" if items else ""


def species(name, amount, *, boundary=False, label="", more=""):
    return (
        f'<species id="{name}" name="{label}" compartment="cell" initialAmount="{amount}" {more} '
        f'boundaryCondition="{str(boundary).lower()}" '
        'hasOnlySubstanceUnits="false" constant="false"/>'
    )


def reaction(name, reactants, products, law, local=None):
    def side(tag, shares):
        reference = '<speciesReference species="{}" stoichiometry="{}" constant="true"/>'
        return listed(tag, [reference.format(*pair) for pair in shares.items()])

    own = [f'<localParameter id="{k}" value="{v}"/>' for k, v in (local or {}).items()]
    return (
        f'<reaction id="{name}" reversible="false">{side("Reactants", reactants)}'
        f"{side('Products', products)}<kineticLaw>{math(law)}{listed('LocalParameters', own)}"
        "</kineticLaw></reaction>"
    )


def body(*, amounts=(), params=None, reactions=(), rates=None, rules=None, begun=None, more=""):
    rates, rules, begun = rates or {}, rules or {}, begun or {}

    def constant(name):
        return f'constant="{str(name not in rates | rules).lower()}"'

    formulas = [f'<rateRule variable="{k}">{math(v)}</rateRule>' for k, v in rates.items()]
    formulas += [
        f'<assignmentRule variable="{k}">{math(v)}</assignmentRule>' for k, v in rules.items()
    ]
    first = [
        f'<initialAssignment symbol="{k}">{math(v)}</initialAssignment>' for k, v in begun.items()
    ]
    values = [f'<parameter id="{k}" value="{v}" {constant(k)}/>' for k, v in (params or {}).items()]
    parts = {
        "Compartments": [
            f'<compartment id="cell" size="2" spatialDimensions="3" {constant("cell")}/>'
        ],
        "Species": amounts,
        "Parameters": values,
        "InitialAssignments": first,
        "Rules": formulas,
        "Reactions": reactions,
    }
    return "".join(listed(*pair) for pair in parts.items()) + more


def document(model, packages="", after=""):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" '
        f'version="2" {packages}>\n'
        f'<model id="m" name="Modèle">\n{model}</model>{after}</sbml>\n'
    )
