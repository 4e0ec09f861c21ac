"""ctr-sbi compare."""

import json

import click

import ctr_sbi


@click.command()
@click.argument("one", metavar="A.json")
@click.argument("other", metavar="B.json")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def compare(one: str, other: str, as_json: bool) -> None:
    """The ratio of A's mean field to B's, and the probability that A's is the stronger."""
    from ctr_sbi.results.wording import chance, field_in_words

    found = ctr_sbi.compare(one, other)
    ratio = field_in_words(found["ratio"], unit="")
    lines = [
        f"Verdict: {found['verdict']}",
        f"  The ratio of the field in {one} to that in {other} is {ratio}.",
        f"  The probability that the first is stronger is {chance(found['probability_stronger'])}.",
        *(f"  Note: {note}" for note in found["notes"]),
    ]
    click.echo(json.dumps(found, allow_nan=False) if as_json else "\n".join(lines))
