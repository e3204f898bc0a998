"""Small SBML files, put together from parts."""

import libsbml
import numpy as np
import roadrunner


def by_roadrunner(source, ids, times):
    runner = roadrunner.RoadRunner(str(source))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-20
    runner.integrator.maximum_num_steps = 10**6
    return np.array(runner.simulate(times=times, selections=ids)).T


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, value, home="home", amount=False, boundary=False):
    return "Species", (
        f'<species id="{name}" compartment="{home}" initialConcentration="{value}" constant="false" '
        f'hasOnlySubstanceUnits="{amount:d}" boundaryCondition="{boundary:d}"/>'
    )


def compartment(name, size):
    return "Compartments", f'<compartment id="{name}" size="{size}" spatialDimensions="3" constant="false"/>'


def parameter(name, value):
    return "Parameters", f'<parameter id="{name}" value="{value}" constant="false"/>'


def rule(name, formula, kind="assignment"):
    return "Rules", f'<{kind}Rule variable="{name}">{math(formula)}</{kind}Rule>'


def initial(name, formula):
    return "InitialAssignments", f'<initialAssignment symbol="{name}">{math(formula)}</initialAssignment>'


def function(name, formula):
    return "FunctionDefinitions", f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'


def reaction(name, losses, gains, rate, local=""):
    sides = "".join(
        f"<listOf{side}>"
        + "".join(f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>' for s, n in ends.items())
        + f"</listOf{side}>"
        for side, ends in (("Reactants", losses), ("Products", gains))
    )
    law = f"<kineticLaw>{math(rate)}<listOfLocalParameters>{local}</listOfLocalParameters></kineticLaw>"
    return "Reactions", f'<reaction id="{name}" reversible="true">{sides}{law}</reaction>'


def event(trigger, was_true=True, early=True, delay=None, priority=None, **values):
    body = f'<trigger initialValue="{was_true:d}" persistent="true">{math(trigger)}</trigger>'
    body += "".join(f"<{k}>{math(v)}</{k}>" for k, v in (("priority", priority), ("delay", delay)) if v)
    sets = "".join(f'<eventAssignment variable="{k}">{math(v)}</eventAssignment>' for k, v in values.items())
    body += f"<listOfEventAssignments>{sets}</listOfEventAssignments>"
    return "Events", f'<event useValuesFromTriggerTime="{early:d}">{body}</event>'


def sbml(*parts, size=1, inside=""):
    parts = (compartment("home", size), species("A", 5), species("B", 1), parameter("k", 0.3), *parts)
    kinds = "FunctionDefinitions Compartments Species Parameters InitialAssignments Rules Constraints Reactions Events"
    lists = "".join(
        f"<listOf{kind}>{''.join(text for own, text in parts if own == kind)}</listOf{kind}>" for kind in kinds.split()
    )
    space = "http://www.sbml.org/sbml/level3/version2/core"
    return f'<sbml xmlns="{space}" level="3" version="2"><model id="m">{inside}{lists}</model></sbml>'


def saved(folder, text):
    (folder / "m.xml").write_text(text, "utf-8")
    return folder / "m.xml"
