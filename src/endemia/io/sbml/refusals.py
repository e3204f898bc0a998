"""The ways in which an SBML file, or a model on its way to one, is turned down."""

from endemia.errors import InputError


def invalid(cause: str, mend: str = "Correct it in the program that wrote the file.") -> InputError:
    return InputError("E320", cause, mend)


def unsupported(what: str, mend: str) -> InputError:
    return InputError("E321", f"Endemia cannot represent {what}", mend)


def too_large(cause: str) -> InputError:
    return InputError("E322", cause, "This is far beyond any published model; check where the file came from.")


def not_in_sbml(what: str, mend: str = "Share the .epi file instead.") -> InputError:
    return InputError("E323", f"SBML cannot hold {what}", mend)
