"""Warnings. Each has a stable code, as errors do (docs/warnings.md), so that no program need read its wording."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any


class Code(StrEnum):
    # Values and statements of a model: W100 to W139
    OUTSIDE_RANGE = "W100"
    NEGATIVE_START = "W101"
    EVENT_BEFORE_START = "W102"
    CONDITION_HOLDS_AT_START = "W103"
    MORE_CAUTIONS = "W104"
    INDEX_IS_NOT_AN_AGE = "W105"

    # How a model is interpreted: W140 to W199
    SEVERAL_CYCLES = "W140"
    RIVAL_CYCLE = "W141"
    TAKEN_AS_PREDATOR = "W142"
    UNCERTAIN_INFECTED = "W143"
    NO_ONWARD_TRANSMISSION = "W144"
    DEAD_END_STAGES = "W145"
    SHEDDING = "W150"
    INFECTED_BIRTHS = "W151"
    UNCERTAIN_CASES = "W152"
    UNCERTAIN_ROLE = "W160"
    DEAD_END_HOST = "W161"
    RECOVERED_UNLISTED = "W162"
    UNWEIGHTED_FRACTIONS = "W163"
    PAIRS = "W164"

    # R0 and equilibria: W200 to W249
    IN_PROPORTIONS = "W200"
    FAILED_CHECK = "W201"
    INVADABLE = "W202"
    BISTABLE = "W220"
    OSCILLATES = "W221"
    CAN_GO_NEGATIVE = "W222"
    RUN_FAILED = "W223"
    OUTBREAK_UNDECIDED = "W224"
    EQUILIBRIA_UNDECIDED = "W225"

    # Continuation, thresholds, scenarios and policies: W250 to W299
    RATES_FROZEN = "W250"
    EVENTS_LEFT_OUT = "W251"
    BRANCH_LOST = "W252"
    BRANCHES_LEFT_OUT = "W253"
    BRANCH_UNBOUNDED = "W254"
    POINT_NOT_LOCATED = "W255"
    ORBITS_MISSING = "W256"
    BOUNDARY_MISSING = "W257"
    REGIME_UNDECIDED = "W258"
    THRESHOLD_UNDECIDED = "W259"
    R0_JUMPS = "W260"
    LONGER_CYCLES = "W261"
    LONG_RUN_UNDECIDED = "W262"
    LONG_RUN_OSCILLATES = "W263"
    LONG_RUN_UNSTABLE = "W264"
    LONG_RUN_UNBOUNDED = "W265"
    INFECTION_ABSENT = "W266"
    SERIES_HELD = "W267"

    # Deterministic runs: W300 to W329
    BELOW_ONE_INDIVIDUAL = "W300"
    UNDERFLOW = "W301"
    SMALL_VALUES_INEXACT = "W302"
    OUTPUT_NOT_FINITE = "W303"
    TOLERANCE_LOOSENED = "W304"

    # Sojourn times and stochastic runs: W330 to W359
    START_AGAINST_HISTORY = "W330"
    START_BEYOND_HISTORY = "W331"
    SOJOURN_RESTARTS = "W332"
    START_ROUNDED = "W333"

    # Continuous age and space: W360 to W399
    AGES_END_EARLY = "W360"
    NO_INFECTION_IN_CONTINUUM = "W361"
    NO_STEADY_PROFILE = "W362"
    STEADY_STATE_UNDECIDED = "W363"
    STABILITY_UNDECIDED = "W364"
    GROWTH_RATE_UNDECIDED = "W365"
    ONE_STRAIN_FOLLOWED = "W366"
    TURING_PATTERN = "W367"
    STARTS_UNINFECTED = "W368"
    STARTING_VALUES_UNUSED = "W369"
    COARSE_CELLS = "W370"
    AGES_MOVED = "W371"
    WAVE_SPEEDS_DIFFER = "W372"

    # Tables of counts: W400 to W449
    UNEVEN_ROWS = "W400"
    LONG_INTERVAL = "W401"
    LABELS_MAY_START = "W402"
    DASH_MAY_BE_ZERO = "W403"
    TIME_UNIT_IN_DOUBT = "W404"
    SPARSE_SERIES = "W405"
    CHOICE_NOT_USED = "W406"
    EARLY_START = "W407"
    NOT_WHOLE_COUNTS = "W408"
    MAY_BE_CUMULATIVE = "W409"
    TOTAL_FITTED_AS_INDEPENDENT = "W410"
    TIME_COLUMN_IN_DOUBT = "W411"
    ERROR_CELLS = "W440"
    SCALED_COLUMN = "W441"
    TABLE_AS_READ = "W442"
    COLUMN_IGNORED = "W443"

    # Fits: W450 to W499
    NOT_IDENTIFIABLE = "W450"
    NO_OVERDISPERSION = "W451"
    ESTIMATE_ON_BOUND = "W452"
    PRIORS_NOT_USED = "W453"
    SEARCH_NOT_CONVERGED = "W454"
    OPTIMUM_FOUND_ONCE = "W455"
    POOR_FIT = "W456"
    IMPOSSIBLE_COUNT = "W457"
    OVERDISPERSED_RESIDUALS = "W458"
    AUTOCORRELATED_RESIDUALS = "W459"
    UNEQUAL_VARIANCE = "W460"
    POOR_VALIDATION = "W461"
    REFITS_FAILED = "W462"
    SAMPLER_NOT_CONVERGED = "W463"
    PROPOSALS_FAILED = "W464"
    PROFILE_UNDECIDED = "W465"
    CONSEQUENCE_UNDECIDED = "W466"
    MIXED_LIKELIHOODS = "W467"

    # Demography and contacts: W500 to W549
    LIFE_TABLE_STARTS_LATE = "W500"
    LIFE_TABLE_ENDS_EARLY = "W501"
    LIFE_TABLE_INCONSISTENT = "W502"
    AGES_NOT_IN_YEARS = "W503"
    FERTILITY_SCALE = "W504"
    WAIT_NOT_EXPONENTIAL = "W505"
    BETA_NOT_SUSTAINING = "W506"
    ONE_YEAR_QX = "W507"
    LIFE_TABLE_IMPLAUSIBLE = "W508"
    CONTACTS_TRANSPOSED = "W510"
    CONTACTS_SYMMETRIC = "W511"
    CONTACTS_NOT_RECIPROCAL = "W512"
    CONTACTS_PER_PAIR = "W513"
    CONTACTS_LEFT_OUT = "W514"

    # Serology: W550 to W599
    NO_AGE = "W550"
    NO_RESULT = "W551"
    AGE_ZERO = "W552"
    AGES_POOLED = "W553"
    AGES_OVERLAP = "W554"
    SHAPE_UNTESTED = "W555"
    SHAPE_REJECTED = "W556"
    NEGATIVE_FORCE = "W557"
    SURVEY_UNINFORMATIVE = "W558"
    SURVEY_OUTLIVES_TABLE = "W559"
    FORCE_EXTRAPOLATED = "W560"
    MIXING_ASSUMED = "W561"
    CALIBRATION_REJECTED = "W562"
    SURVEY_INTERVAL_UNDECIDED = "W563"
    COUNTS_DISAGREE = "W564"

    # Sweeps and sensitivity: W600 to W649
    SETS_FAILED = "W600"
    COLUMN_NOT_VARIED = "W601"
    ROWS_NOT_SETS = "W602"
    UNEVEN_DESIGN = "W603"
    OTHER_JOURNAL = "W604"
    EARLIER_JOURNAL = "W605"
    COUNTED_FROM_START = "W606"
    NO_INDICES = "W607"
    WIDE_INDICES = "W608"
    SETS_LEFT_OUT = "W609"
    NOT_MONOTONE = "W610"

    # SBML and PEtab: W650 to W699
    DATA_NOT_EXPORTED = "W650"
    CLOCK_SHIFTED = "W651"
    EIGENVALUE_FROZEN = "W652"
    LIKELIHOOD_NOT_FINITE = "W653"
    BETTER_FIT_SEEN = "W654"
    TIME_HELD = "W655"
    CONDITION_IN_DOUBT = "W656"


class Diagnostic(str):
    """A warning: its message, as a string, with a `code`."""

    code: Code
    finding: str
    remedy: str  # the end of the message, if that names flags which not every caller has

    def __new__(cls, code: Code, message: str, remedy: str = "") -> "Diagnostic":
        self = super().__new__(cls, f"{message} {remedy}" if remedy else message)
        self.code, self.finding, self.remedy = code, message, remedy
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.finding, self.remedy)

    @property
    def message(self) -> str:
        return str(self)

    def reworded(self, message: str) -> "Diagnostic":
        """The same warning in other words, as with the name of its scenario in front.

        Args:
            message: The whole of the new text.
        """
        return Diagnostic(self.code, message)


def warning_keys(warnings: Iterable[Diagnostic]) -> dict[str, list[Any]]:
    """The two keys that every JSON object has."""
    found = list(warnings)
    return {
        "warnings": list(map(str, found)),
        "diagnostics": [{"code": str(one.code), "message": str(one)} for one in found],
    }
