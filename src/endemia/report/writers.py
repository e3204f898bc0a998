"""Which modules hold the writers of each topic. Importing one registers its functions in `presentation`."""

# ruff: noqa: F401
from endemia.presentation import Topic


def load(topic: Topic, is_page: bool) -> None:
    """Pages are apart, since they need Jinja and Matplotlib."""
    match topic:
        case Topic.MODEL:
            from endemia.report import notebook
        case Topic.RUNS | Topic.ANALYSIS:
            from endemia.report import dynamics
        case Topic.STOCHASTIC:
            from endemia.report import ensemble
        case Topic.BIFURCATION:
            from endemia.report import bifurcation
        case Topic.EVALUATION:
            from endemia.report import sweeps
        case Topic.FITS:
            from endemia.report import fit
        case Topic.PETAB:
            from endemia.report import petab
        case Topic.SEROLOGY:
            from endemia.report import serosurvey
        case Topic.INTERVENTIONS:
            from endemia.report import interventions
        case Topic.DEMOGRAPHY:
            from endemia.report import demography
        case Topic.WHOLE_ANALYSIS if is_page:
            from endemia.report import page
        case Topic.WHOLE_ANALYSIS:
            from endemia.report import findings, terminal
