"""The `models` command."""

from typing import Annotated

from typer import Argument

from endemia.cli import options, output


def models(
    name: Annotated[
        str | None, Argument(metavar="NAME", help="Print this model's text, to start your own from.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """List the built-in models, or print one."""
    from endemia.io.encodings import read_text
    from endemia.io.model_files import built_in_names, built_in_path, load

    if name is not None:
        text = read_text(built_in_path(name))
        if as_json:
            output.print_record(name=name, text=text)
        else:
            output.print_file(text)
        return
    titles = {key: load(built_in_path(key)).title for key in built_in_names()}
    if as_json:
        output.print_record(models=[{"name": key, "title": title} for key, title in titles.items()])
    else:
        print("\n".join(f"{key:<24}{title}" for key, title in titles.items()))
